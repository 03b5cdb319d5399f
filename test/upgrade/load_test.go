package upgrade

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/internal/base/backoff"
	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

const (
	// loadInterval is the pause between two calls of one caller.
	loadInterval = 50 * time.Millisecond
	// loadWindow is how many of a caller's jobs may wait to start, so that a slow machine builds up no backlog.
	loadWindow = 30
)

// load is a caller for each of some agents. A caller repeats each enqueue until it is acknowledged.
type load struct {
	t        *testing.T
	profile  client.Profile
	witness  *harness.Witness
	stopping atomic.Bool
	callers  sync.WaitGroup

	mu           sync.Mutex // guards acknowledged
	acknowledged []*apiv1.Job
}

func startLoad(t *testing.T, g *harness.Gateway, witness *harness.Witness, agents ...*harness.Agent) *load {
	profile, err := client.LoadProfile(g.Profile)
	check(t, err)
	l := &load{t: t, profile: profile, witness: witness}
	t.Cleanup(l.callers.Wait)
	for _, a := range agents {
		l.callers.Go(func() { l.call(t.Context(), a) })
	}
	return l
}

// call enqueues jobs for one agent. Each job marks the witness with its idempotency key.
func (l *load) call(ctx context.Context, a *harness.Agent) {
	key := func(n int) string { return fmt.Sprintf("load-%s-%d", a.Name, n) }
	for n := 0; !l.stopping.Load() && backoff.Sleep(ctx, loadInterval) == nil; {
		if n >= loadWindow && l.witness.Count(key(n-loadWindow)) == 0 {
			continue
		}
		req := a.Shell(l.witness.Mark(key(n)))
		req.IdempotencyKey = key(n)
		job, err := l.enqueue(ctx, req)
		for mayRepeat(err) && backoff.Sleep(ctx, loadInterval) == nil {
			job, err = l.enqueue(ctx, req)
		}
		if err != nil {
			if ctx.Err() == nil {
				l.t.Errorf("the enqueue of %s failed, and the error is not retryable: %v", key(n), err)
			}
			return
		}
		l.mu.Lock()
		l.acknowledged = append(l.acknowledged, job)
		l.mu.Unlock()
		n++
	}
}

func mayRepeat(err error) bool {
	return err != nil && (fault.IsRetryable(err) || fault.Is(err, fault.OutcomeUnknown))
}

// enqueue tries once. It uses a new client, because a client that is backing off would miss a short-lived gateway.
func (l *load) enqueue(ctx context.Context, req *apiv1.EnqueueJobRequest) (*apiv1.Job, error) {
	c, err := client.New(l.profile, client.WithRetry(0))
	if err != nil {
		return nil, err
	}
	defer c.Close()
	ctx, cancel := context.WithTimeout(ctx, testbed.Timeout)
	defer cancel()
	return c.Enqueue(ctx, req)
}

// jobs returns the acknowledgements so far.
func (l *load) jobs() []*apiv1.Job {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.acknowledged)
}

// awaitProgress waits until some more jobs have been acknowledged.
func (l *load) awaitProgress() {
	l.t.Helper()
	want := len(l.jobs()) + 10
	testbed.Eventually(l.t, "more jobs to be acknowledged", func() bool { return len(l.jobs()) >= want })
}

// stop lets each caller finish its enqueue, and returns all acknowledgements.
func (l *load) stop() []*apiv1.Job {
	l.stopping.Store(true)
	l.callers.Wait()
	return l.jobs()
}

// receiver is a webhook's receiver. It notes the deliveries that it has accepted.
type receiver struct {
	url      string
	down     atomic.Bool
	refused  atomic.Int64
	accepted sync.Map // has a key for each delivery
}

// delivery is what the tests compare of a delivered event.
type delivery struct {
	Type     string `json:"type"`
	JobID    string `json:"job_id"`
	JobState string `json:"job_state"`
	Seq      uint64 `json:"seq,string"`
}

func deliveryOf(e *apiv1.Event) delivery {
	return delivery{Type: e.GetType(), JobID: e.GetJobId(), JobState: e.GetJobState().String(), Seq: e.GetSeq()}
}

func newReceiver(t *testing.T) *receiver {
	r := new(receiver)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		var body struct{ Data delivery }
		if r.down.Load() || json.NewDecoder(req.Body).Decode(&body) != nil {
			r.refused.Add(1)
			w.WriteHeader(http.StatusServiceUnavailable)
			return
		}
		r.accepted.Store(body.Data, true)
	}))
	t.Cleanup(server.Close)
	r.url = server.URL
	return r
}

func (r *receiver) has(d delivery) bool {
	_, ok := r.accepted.Load(d)
	return ok
}
