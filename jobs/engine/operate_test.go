package engine

import (
	"slices"
	"testing"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func TestCancellingInEachState(t *testing.T) {
	for name, c := range map[string]struct {
		reach       func(h *host, id string)
		want        apiv1.JobState
		agentIsTold bool
	}{
		"dispatched": {func(*host, string) {}, lifecycle.Cancelled, true},
		"accepted":   {func(h *host, id string) { h.report(&agentv1.CommandAck{JobId: id, Accepted: true}) }, lifecycle.Cancelled, true},
		"running":    {func(h *host, id string) { h.start(id, 1) }, lifecycle.Running, true},
		"unknown":    {(*host).lose, lifecycle.Unknown, true},
		"succeeded":  {(*host).succeed, lifecycle.Succeeded, false},
	} {
		t.Run(name, func(t *testing.T) {
			withHost(t, func(t *testing.T, h *host) {
				id := h.enqueue(h.shell())
				c.reach(h, id)
				h.cancels = nil
				if got := h.cancel(id).GetState(); got != c.want || slices.Contains(h.cancels, id) != c.agentIsTold {
					t.Errorf("the job is %s, and the agent was told to stop %v", got, h.cancels)
				}
				if h.start(id, 2) {
					t.Error("the job may start after it was cancelled")
				}
			})
		})
	}
}

func TestACancelledQueuedJobIsNeverSent(t *testing.T) {
	withHost(t, func(_ *testing.T, h *host) {
		first, second, third := h.enqueue(h.shell()), h.enqueue(h.shell()), h.enqueue(h.shell())
		h.cancel(second)
		h.succeed(first)
		h.wantSent(first, third)
		h.wantState(lifecycle.Cancelled, second)
	})
}

func TestAnOperatorsVerdictOutlastsALateResult(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		id := h.enqueue(h.shell())
		verdict := &apiv1.ResolveJobRequest{Id: id, State: lifecycle.Failed}
		expect.Fault(t, expect.Err(h.Resolve(t.Context(), operator, verdict)), fault.WrongState, "only an unknown job")
		h.lose(id)
		must(h.Resolve(t.Context(), operator, verdict))
		h.succeed(id)
		h.wantState(lifecycle.Failed, id)
	})
}
