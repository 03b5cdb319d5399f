package engine

import (
	"testing"

	"github.com/yakgate/yakgate/jobs"
	"github.com/yakgate/yakgate/signing"
)

func TestAChangingJobsOrderNamesTheDefaultLaneAsEveryAgentKnowsIt(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		change, read := h.shell(), h.request("PING", "")
		change.Lane, read.Lane = jobs.DefaultLane, jobs.DefaultLane
		wantOrderLane := func(want string) {
			t.Helper()
			if got := must(signing.ReadOrder(h.requests[len(h.requests)-1].GetOrder())).GetLane(); got != want {
				t.Errorf("the order has the lane %q, want %q", got, want)
			}
		}
		first := h.enqueue(change)
		h.enqueue(read)
		wantOrderLane("")
		h.succeed(first)
		wantOrderLane(jobs.DefaultLane)
	})
}
