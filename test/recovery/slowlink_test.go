//go:build linux

package recovery_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/internal/audit"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

func TestACancelOvertakesLargeJobsOnASlowLink(t *testing.T) {
	t.Parallel()
	transports(t, func(t *testing.T, transport harness.Option) {
		s := newSite(t, harness.Flags("--heartbeat", "10m"))
		link := testbed.Proxy(t, s.AgentAddr)
		a := s.Agent("web-1", transport, via(link.Addr))
		id := s.begin(a, "running", newGate(t).wait())

		// The link stands still until the cancel is stored, so the order does not depend on this machine's speed.
		link.Hold()
		var large []string
		for n := range 4 {
			req := s.marked(a, fmt.Sprint("large-", n), "# "+strings.Repeat("x", 1_000_000))
			req.Lane = fmt.Sprint(n)
			large = append(large, s.Enqueue(req).GetId())
		}
		_, err := s.Client.Jobs.CancelJob(s.Context(), &apiv1.CancelJobRequest{Id: id})
		check(t, err)
		link.Throttle(2_000_000 / 8)
		s.Await(id, cancelled)

		link.Throttle(0)
		for n, id := range large {
			s.Await(id, succeeded)
			s.wantStarts(fmt.Sprint("large-", n), 1)
		}
		types := []string{audit.CommandAck, audit.CommandError}
		events := s.Events(&apiv1.EventFilter{ServerId: a.ServerID, Types: types})
		stopped := slices.IndexFunc(events, func(e *apiv1.Event) bool { return e.GetType() == audit.CommandError })
		third := slices.IndexFunc(events, func(e *apiv1.Event) bool { return e.GetJobId() == large[2] })
		if stopped < 0 || stopped > third {
			t.Errorf("the command stopped in event %d, and the third large job arrived in event %d", stopped, third)
		}
	})
}
