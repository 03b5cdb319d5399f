package reconciler

import (
	"context"
	"testing"
	"time"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/rollout"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// inSync rolls a file out to every host, and returns a viewer.
func (s *site) inSync(enqueueRate uint32) access.Principal {
	r := s.apply(s.admin, "one", "100%")
	for _, h := range s.hosts {
		h.finish(s.admin.Actor(), r.GetId(), nil)
	}
	s.expect("SUCCEEDED")
	expect.Must(s.Access.UpdateTenant(s.ctx, s.admin, &apiv1.UpdateTenantRequest{Name: s.admin.TenantID, EnqueueRate: &enqueueRate}))
	made := expect.Must(s.Access.CreateKey(s.ctx, s.admin, &apiv1.CreateKeyRequest{Name: "viewer", Role: apiv1.Role_ROLE_VIEWER}))
	return expect.Must(s.Access.Authenticate(s.ctx, made.GetSecret(), ""))
}

func TestDriftLeavesNoJobsAndOneEventThatNamesItsCaller(t *testing.T) {
	run(t, 2, func(t *testing.T, s *site) {
		viewer := s.inSync(0)
		expect.Must(s.ListDrift(s.ctx, viewer, &apiv1.ListDriftRequest{Name: "app"}))
		if jobs := s.hosts[0].jobs(); len(jobs) != 1 {
			t.Errorf("the host has the jobs %v", jobs)
		}
		filter := audit.Filter{TenantID: viewer.TenantID, Types: []string{audit.ReadRequested}}
		events, _, _, err := audit.NewReader(s.Store).List(s.ctx, filter, "", 10)
		if err != nil || len(events) != 1 || events[0].GetActor() != viewer.Actor() {
			t.Errorf("the reads in the log are %v, %v", events, err)
		}
	})
}

// quickInspector stands in for agents that answer at once.
type quickInspector struct{ rollout.Inspector }

func (quickInspector) Inspect(context.Context, fleet.Server, rollout.Item) (string, bool, error) {
	return "", true, nil
}

func TestDriftInALoopGetsOnlyTheRateThatEnqueuesLeave(t *testing.T) {
	run(t, 6, func(t *testing.T, s *site) {
		const rate, pages = 4, 10
		viewer := s.inSync(rate)
		s.Inspector = quickInspector{s.Inspector}
		began, reads := time.Now(), 0
		for range pages {
			for _, d := range expect.Must(s.ListDrift(s.ctx, viewer, &apiv1.ListDriftRequest{Name: "app"})).GetAgents() {
				if reads++; d.GetState() != apiv1.DriftState_DRIFT_STATE_IN_SYNC {
					t.Errorf("got %v", d)
				}
			}
			if _, err := s.Access.Charge(viewer); err != nil {
				t.Errorf("an enqueue was refused: %v", err)
			}
		}
		if most := rate * (1 + time.Since(began).Seconds()); reads != pages*rate || float64(reads) > most {
			t.Errorf("%d pages read %d files, when the rate allowed %.0f", pages, reads, most)
		}
	})
}
