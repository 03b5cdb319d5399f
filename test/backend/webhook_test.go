package backend

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

type delivery struct {
	Headers http.Header `json:"headers"`
	Body    string      `json:"body"`
}

type receiver struct {
	url  string
	down atomic.Bool

	mu       sync.Mutex
	accepted []delivery
}

func newReceiver(t *testing.T) *receiver {
	r := new(receiver)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		body, err := io.ReadAll(req.Body)
		if err != nil || r.down.Load() {
			w.WriteHeader(http.StatusServiceUnavailable)
			return
		}
		r.mu.Lock()
		defer r.mu.Unlock()
		r.accepted = append(r.accepted, delivery{req.Header, string(body)})
	}))
	t.Cleanup(server.Close)
	r.url = server.URL
	return r
}

func (r *receiver) await(t *testing.T, text string) (found delivery) {
	t.Helper()
	testbed.Eventually(t, "a delivery with "+text, func() bool {
		r.mu.Lock()
		defer r.mu.Unlock()
		i := slices.IndexFunc(r.accepted, func(d delivery) bool { return strings.Contains(d.Body, text) })
		if i >= 0 {
			found = r.accepted[i]
		}
		return i >= 0
	})
	return found
}

func TestWebhooksTellOfJobsBatchesAndPresence(t *testing.T) {
	t.Parallel()
	g, healthy, broken := harness.Start(t, harness.Flags("--webhook-allow", "127.0.0.1")), newReceiver(t), newReceiver(t)
	broken.down.Store(true)
	create := func(r *receiver) *apiv1.CreateWebhookResponse {
		return call(t, g, new(apiv1.CreateWebhookResponse), 200, "POST /v1/webhooks", fmt.Sprintf(`{"url": %q}`, r.url))
	}
	brokenID, secret := create(broken).GetWebhook().GetId(), create(healthy).GetSecret()

	agent := g.Agent("web-1")
	healthy.await(t, "AGENT_STATE_ONLINE")
	job := g.Enqueue(agent.Shell("exit 3"))
	ended := healthy.await(t, job.GetId())
	call(t, g, new(apiv1.Batch), 200, "POST /v1/batches", `{"selector": "host/os", "type": "PING"}`)
	healthy.await(t, "BATCH_STATE_CHANGED")

	verify := func(d delivery) string {
		text, err := json.Marshal(d)
		check(t, err)
		return php(t, g, `$d = json_decode($argv[2], true);
			try { echo Yakgate\Webhook::verify($argv[1], $d['headers'], $d['body'])->data['job_state']; }
			catch (Yakgate\ApiError $e) { echo $e->errorCode; }`, secret, string(text))
	}
	if got := verify(ended); got != "JOB_STATE_FAILED" {
		t.Errorf("PHP makes %s of %v", got, ended)
	}
	if got := verify(delivery{ended.Headers, strings.Replace(ended.Body, "FAILED", "SUCCEEDED", 1)}); got != "ERR_INVALID_SIGNATURE" {
		t.Errorf("PHP makes %s of a changed body", got)
	}

	testbed.Eventually(t, "the failure to show", func() bool {
		return slices.ContainsFunc(call(t, g, new(apiv1.ListWebhooksResponse), 200, "GET /v1/webhooks", "").GetWebhooks(), func(w *apiv1.Webhook) bool {
			return w.GetId() == brokenID && w.GetFailures() > 0 && strings.Contains(w.GetLastError(), "503")
		})
	})
	g.Kill()
	broken.down.Store(false)
	g.Start()
	broken.await(t, job.GetId())
}

func TestAPrivateReceiverNeedsTheOperatorsPermission(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	refused := call(t, g, new(apiv1.ErrorResponse), 400, "POST /v1/webhooks", fmt.Sprintf(`{"url": %q}`, newReceiver(t).url))
	if !strings.Contains(refused.GetError().GetMessage(), "--webhook-allow") {
		t.Errorf("the refusal has no remedy: %v", refused)
	}
}
