//go:build linux

package recovery_test

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func TestEverythingKeepsWorkingThroughARotationOfTwoGatewaysOnOneRedis(t *testing.T) {
	t.Parallel()
	var delivered sync.Map
	receiver := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		delivered.Store(string(body), true)
	}))
	defer receiver.Close()
	redis := testbed.Redis(t)
	s := newSite(t, harness.Store(redis.URL), harness.Flags("--webhook-allow", "127.0.0.1/32"))
	peer, stale := s.Peer(), snapshot(t, filepath.Join(s.Dir, "credentials"))
	expect.Must(s.Client.Webhooks.CreateWebhook(s.Context(), &apiv1.CreateWebhookRequest{Url: receiver.URL}))
	key, token := strings.TrimSpace(s.CLI("key", "create", "panel", "--role", "enqueuer").Stdout), s.Token()
	config := &apiv1.ApplyConfigRequest{Name: "app", Path: "app/app.conf", Content: "text", Selector: "nobody=here"}
	expect.Must(s.Client.Rollouts.ApplyConfig(s.Context(), config))
	online, away := s.Agent("online"), s.Agent("away")
	away.Stop()
	waiting := &apiv1.EnqueueJobRequest{ServerId: "away", Type: "SHELL", ArgsJson: s.secretMark("waited"), IdempotencyKey: "w"}
	waitingID := s.Enqueue(waiting).GetId()
	// The batch fails, so that it can be retried.
	batch := &apiv1.CreateBatchRequest{All: true, Type: "SHELL", ArgsJson: `{"command": "false"}`, IdempotencyKey: "b"}
	batchID := expect.Must(s.Client.StartBatch(s.Context(), batch)).GetId()

	var jobs, receipts []string
	work := func() {
		// The key is used on both gateways, while they have different generations.
		for _, g := range []*harness.Gateway{s.Gateway, peer} {
			id := g.As(key).Enqueue(s.marked(online, fmt.Sprint("job-", len(jobs)))).GetId()
			g.Await(id, succeeded)
			jobs = append(jobs, id)
			receipts = append(receipts, g.CLI("job", "receipt", id).Stdout)
		}
	}
	work()
	for _, phase := range phases() {
		var out harness.Result
		testbed.Eventually(t, "the phase "+phase, func() bool {
			out = s.CLI("rotate")
			return out.Code == 0
		})
		wantText(t, out.Stdout, phase)
		work()
		staged := filepath.Join(peer.Dir, "credentials", "next")
		check(t, os.WriteFile(staged, []byte(read(t, filepath.Join(s.Dir, "credentials", "keyring.json"))), 0o600))
		check(t, os.Rename(staged, filepath.Join(peer.Dir, "credentials", "keyring.json")))
	}

	// After a restart, nothing is left in memory that was read under the old secret.
	peer.Stop()
	s.Stop()
	s.Start()
	away.Start()
	s.Await(waitingID, succeeded)
	s.wantStarts("waited", 1)
	if s.Enqueue(waiting).GetId() != waitingID || expect.Must(s.Client.StartBatch(s.Context(), batch)).GetId() != batchID {
		t.Error("a repeated request is not recognised")
	}
	// A retry decrypts the batch's request.
	s.CLI("batch", "watch", batchID)
	s.cli(0, "batch", "retry", batchID, "--detach")
	expect.Must(s.Client.Rollouts.ApplyConfig(s.Context(), config))
	shown := expect.Must(s.Client.Rollouts.GetConfig(s.Context(), &apiv1.GetConfigRequest{Name: "app"}))
	if shown.GetContent() != "text" || len(shown.GetConfig().GetVersions()) != 1 {
		t.Errorf("the configuration is %v", shown)
	}
	newcomer := s.NewAgent("new")
	newcomer.Token = token
	newcomer.Start()
	s.AwaitAgent("new", (*apiv1.Agent).GetConnected)
	testbed.Eventually(t, "the webhook to tell of the job", func() (told bool) {
		for body := range delivered.Range {
			told = told || strings.Contains(body.(string), waitingID)
		}
		return told
	})
	export := write(t, "export", s.CLI("audit", "export", "--out", "-").Stdout)
	s.cli(0, "audit", "verify", export)
	for i, id := range jobs {
		s.cli(0, "audit", "verify", write(t, "old", receipts[i]), "--against", export)
		s.cli(0, "audit", "verify", write(t, "new", s.CLI("job", "receipt", id).Stdout))
	}

	behind := t.TempDir()
	check(t, os.CopyFS(filepath.Join(behind, "credentials"), os.DirFS(stale)))
	refused := harness.Run(t, "yakgate", harness.Flags("serve", "--data-dir", behind, "--store", redis.URL,
		"--agent-listen", "127.0.0.1:0", "--api-listen", "127.0.0.1:0", "--ops-listen", "127.0.0.1:0"))
	wantText(t, refused.Stderr, "copy the newest credentials/")
}
