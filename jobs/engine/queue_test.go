package engine

import (
	"context"
	"errors"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/cluster"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

var errStoreDown = fault.Retry(fault.Unavailable, "the store is down")

// holdCommits makes each commit wait for a value from the channel, or for its close.
func (h *host) holdCommits() (proceed chan struct{}, commits *int) {
	proceed, commits = make(chan struct{}), new(int)
	h.spy().onCommit = func(store.Commit) error {
		<-proceed
		*commits++
		return nil
	}
	return proceed, commits
}

func (h *host) beginEnqueue(ctx context.Context, req *apiv1.EnqueueJobRequest) chan answer {
	return begin(func() (*apiv1.Job, error) { return h.Enqueue(ctx, operator, req) })
}

func TestCallsThatArriveDuringACommitShareTheNext(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		proceed, commits := h.holdCommits()
		good := []chan answer{h.beginEnqueue(t.Context(), h.shell()), h.beginEnqueue(t.Context(), h.shell())}
		refused := h.beginEnqueue(t.Context(), h.request("NO_SUCH_COMMAND", ""))
		good = append(good, h.beginEnqueue(t.Context(), h.shell()))
		close(proceed)
		expect.Fault(t, (<-refused).err, fault.InvalidArgs, "no command")
		for _, done := range good {
			must(0, (<-done).err)
		}
		if *commits != 2 {
			t.Errorf("four calls took %d commits", *commits)
		}
	})
}

func TestAFailedReadSpoilsTheWholeCommit(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		first, second := h.enqueue(h.shell()), h.enqueue(h.shell())
		h.start(first, 1)
		h.spy().onGet = func(keys []string) error {
			if slices.Contains(keys, jobKey(second)) {
				return errStoreDown
			}
			return nil
		}
		result := Report{Message: &agentv1.CommandResult{JobId: first, Seq: 1}, Frame: new(agentv1.Frame)}
		// The first fails while it dispatches the next job, and the second in its own second report.
		for _, reports := range [][]Report{{result}, {{Message: &agentv1.CommandProgress{JobId: first, Seq: 1, Step: "one"}}, {Message: startRequest(second, 1)}}} {
			expect.Fault(t, h.link.Handle(t.Context(), reports), fault.Unavailable, "down")
			if job := h.job(first); job.GetState() != lifecycle.Running || job.GetStep() != "" {
				t.Errorf("a part of the failed call was stored: %v", job)
			}
		}
	})
}

func TestAJobOnAnIdleServerTakesThreeCommitsAndNoRead(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		h.succeed(h.enqueue(h.shell())) // fills the cache
		var reads, commits int
		h.spy().onScan = func() { reads++ }
		h.spy().onGet = func([]string) error { reads++; return nil }
		h.spy().onCommit = func(store.Commit) error { commits++; return nil }
		id := h.enqueue(h.shell())
		h.start(id, 1)
		h.succeed(id)
		if reads != 0 || commits != 3 {
			t.Errorf("it took %d reads and %d commits", reads, commits)
		}
	})
}

func TestACallerThatGivesUpWhileItWaitsLeavesTheQueue(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		proceed, _ := h.holdCommits()
		ctx, cancel := context.WithCancel(t.Context())
		first := h.beginEnqueue(t.Context(), h.request("PING", ""))
		impatient := h.beginEnqueue(ctx, h.request("PING", ""))
		last := h.beginEnqueue(t.Context(), h.request("PING", ""))
		cancel()
		synctest.Wait()
		if len(impatient) == 0 {
			t.Error("the caller still waits after its context has ended")
		}
		close(proceed)
		if err := (<-impatient).err; !errors.Is(err, context.Canceled) {
			t.Errorf("the caller got %v", err)
		}
		h.wantSent((<-first).job.GetId(), (<-last).job.GetId())
	})
}

func TestACallerThatGivesUpDuringItsCommitLearnsTheOutcome(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		proceed, _ := h.holdCommits()
		ctx, cancel := context.WithCancel(t.Context())
		var calls []chan answer
		for range 3 {
			calls = append(calls, h.beginEnqueue(ctx, h.request("PING", "")))
		}
		proceed <- struct{}{}
		synctest.Wait() // the second call leads a commit, and the third has joined it
		cancel()
		synctest.Wait()
		close(proceed)
		var ids []string
		for _, done := range calls {
			got := <-done
			ids = append(ids, must(got.job, got.err).GetId())
		}
		h.wantSent(ids...)
	})
}

func TestAHintWakesAnotherGatewaysConnectionAndWatchers(t *testing.T) {
	withService(t, func(t *testing.T, s *Service) {
		h, other := enrol(t, s, "web"), must(New(s.Config))
		h.spy().shared = true
		h.connect()
		id, began := must(other.Enqueue(t.Context(), operator, h.shell())).GetId(), time.Now()
		if !h.woken {
			t.Error("the connection was not woken")
		}
		must(0, h.link.Handle(t.Context(), nil))
		h.wantSent(id)

		done := begin(func() (*apiv1.Job, error) { return other.Wait(t.Context(), operator, &apiv1.WaitJobRequest{Id: id}) })
		h.succeed(id)
		if got := <-done; got.job.GetState() != lifecycle.Succeeded || time.Since(began) > 0 {
			t.Errorf("got %v after %s", got, time.Since(began))
		}
	})
}

func TestALostHintDelaysAJobOnlyUntilTheNextCheck(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		// The connection was attached while the store was not shared, so it gets no hints.
		h.spy().shared = true
		must(must(New(h.Config)).Enqueue(t.Context(), operator, h.shell()))
		if h.woken {
			t.Fatal("the connection got a hint")
		}
		if h.maintain(); !h.woken {
			t.Error("the connection was not woken")
		}
	})
}

func TestAnIdleQueueIsFreedOnceItsAgentHasDisconnected(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		h.maintain()
		h.maintain()
		h.wantSent(h.enqueue(h.shell()))
		h.link.Detach()
		h.maintain()
		h.maintain()
		if n := len(h.queues.byServer) + len(h.queues.byPartition[h.partition()]); n > 0 {
			t.Errorf("%d entries are left", n)
		}
	})
}

func (h *host) maintain() {
	must(0, h.queues.maintain(h.t.Context(), &cluster.Lease{Partition: h.partition()}))
}
