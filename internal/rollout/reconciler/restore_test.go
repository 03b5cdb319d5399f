package reconciler

import (
	"crypto/sha256"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/rollout"
	"github.com/yakgate/yakgate/jobs/engine"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing/frames"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// notRestored waits for the gateway to look, and returns the targets of the latest roll-out that may still have its change.
func (s *site) notRestored() []*apiv1.RolloutTarget {
	s.t.Helper()
	time.Sleep(timeout)
	return s.expect("ROLLED_BACK").GetNotRestored()
}

func (h *host) leadsTo(r *apiv1.Rollout) {
	h.site.t.Helper()
	if job := h.jobs()[0]; job.GetOwner().GetRolloutId() != r.GetId() || job.GetMetadata()["rollout_ordered_by"] != r.GetOrderedBy() {
		h.site.t.Errorf("the job does not lead to roll-out %s by %s: %v", r.GetId(), r.GetOrderedBy(), job)
	}
}

func TestEachJobLeadsToItsRollOutAndAFailedRestoreIsShown(t *testing.T) {
	run(t, 2, func(t *testing.T, s *site) {
		first, p := s.key(nil), s.key(nil)
		good := s.apply(first, "one", "2")
		for _, h := range s.hosts {
			h.leadsTo(good)
			h.finish(first.Actor(), good.GetId(), nil)
		}
		bad := s.apply(p, "two", "1")
		s.hosts[0].finish(p.Actor(), bad.GetId(), nil)
		s.hosts[1].finish(p.Actor(), bad.GetId(), fault.New(fault.ExecutionFailed, "it broke"))
		if left := s.notRestored(); len(left) != 2 {
			t.Errorf("while both restore, %v are not restored", left)
		}
		s.hosts[0].leadsTo(bad)
		s.hosts[0].finish(service, "", fault.New(fault.ExecutionFailed, "the disk is full"))
		s.hosts[1].finish(service, "", nil)
		if left := s.notRestored(); len(left) != 1 || left[0].GetName() != "h0" || !strings.Contains(left[0].GetRestoreReason(), "disk is full") {
			t.Errorf("%v are not restored", left)
		}
		s.join().leadsTo(good)
	})
}

func TestAFirstFileIsRestoredByItsRemoval(t *testing.T) {
	run(t, 1, func(t *testing.T, s *site) {
		r := s.apply(s.admin, "one", "1")
		s.hosts[0].finish(s.admin.Actor(), r.GetId(), fault.New(fault.ExecutionFailed, "it broke"))
		if left := s.notRestored(); len(left) != 1 {
			t.Errorf("during the removal, %v are not restored", left)
		}
		s.hosts[0].leadsTo(r)
		s.hosts[0].finish(service, "", nil)
		if left := s.notRestored(); len(left) != 0 {
			t.Errorf("%v are not restored", left)
		}
	})
}

// assign rolls a binary out to all hosts at once. Its content is its version.
func (s *site) assign(version string) *apiv1.Rollout {
	sum := fmt.Sprintf("%x", sha256.Sum256([]byte(version)))
	expect.Must(s.UploadPackage(s.ctx, s.admin, &apiv1.UploadPackageRequest{Sha256: sum, Size: 1, Data: []byte(version)}))
	expect.Must(s.AddPackage(s.ctx, s.admin, &apiv1.AddPackageRequest{Name: "app", Kind: "yak-agent", Version: version, Sha256: sum}))
	plan := &apiv1.RolloutPlan{Canary: "0", MaxParallel: "3", SoakSec: new(int32(0))}
	return expect.Must(s.AssignPackage(s.ctx, s.admin, &apiv1.AssignPackageRequest{Name: "app", All: true, Plan: plan}))
}

func TestAFirstBinaryStaysOnTheAgentsThatInstalledIt(t *testing.T) {
	run(t, 3, func(t *testing.T, s *site) {
		r := s.assign("1")
		s.hosts[0].finish(s.admin.Actor(), r.GetId(), nil)
		s.hosts[1].finish(s.admin.Actor(), r.GetId(), fault.New(fault.ExecutionFailed, "it broke"))
		left := s.notRestored()
		if len(left) != 1 || left[0].GetName() != "h0" || !strings.Contains(left[0].GetRestoreReason(), "no earlier version") {
			t.Errorf("%v are not restored", left)
		}
		s.hosts[0].finish(s.admin.Actor(), s.assign("2").GetId(), nil)
		time.Sleep(timeout)
		if r = expect.Must(s.GetRollout(s.ctx, s.admin, &apiv1.GetRolloutRequest{Id: r.GetId()})); r.GetRestoredAt() == nil {
			t.Errorf("the host has another version, and the roll-out is %v", r)
		}
	})
}

func (h *host) say(m frames.Message) {
	expect.OK(h.link.Handle(h.site.ctx, []engine.Report{{Message: m, Frame: &agentv1.Frame{}}}))
	settle()
}

// lose starts the host's newest job, and lets it become unknown.
func (h *host) lose() (jobID string) {
	jobID = h.jobs()[0].GetId()
	h.say(&agentv1.CommandAck{JobId: jobID, Accepted: true, Start: &agentv1.Start{Id: []byte("0123456789abcdef")}})
	for began := time.Now(); h.jobs()[0].GetState() != lifecycle.Unknown; time.Sleep(10 * time.Second) {
		if time.Since(began) > time.Hour {
			h.site.t.Fatalf("the job is %v", h.jobs()[0])
		}
	}
	return jobID
}

func TestARestoreWithAnUnknownOutcomeIsSettledByItsLateResult(t *testing.T) {
	run(t, 1, func(t *testing.T, s *site) {
		h := s.hosts[0]
		h.finish(s.admin.Actor(), s.apply(s.admin, "one", "1").GetId(), fault.New(fault.ExecutionFailed, "it broke"))
		id := h.lose()
		if left := s.notRestored(); len(left) != 1 {
			t.Errorf("%v are not restored", left)
		}
		h.say(&agentv1.CommandResult{JobId: id, Seq: 1, Outcome: &agentv1.Outcome{}})
		if left := s.notRestored(); len(left) != 0 {
			t.Errorf("after the late result, %v are not restored", left)
		}
	})
}

func TestAFileIsNotAppliedOnceItsAgentContradictsTheVerdict(t *testing.T) {
	run(t, 1, func(t *testing.T, s *site) {
		h := s.hosts[0]
		h.finish(s.admin.Actor(), s.apply(s.admin, "one", "1").GetId(), nil)
		late := s.join()
		statusIs := func(want rollout.Status) {
			t.Helper()
			settle()
			server := fleet.Server{TenantID: s.admin.TenantID, ID: late.serverID}
			if got := expect.Must(s.ItemStatuses(s.ctx, server)); got[0].Status != want {
				t.Errorf("the statuses are %v, want %v", got, want)
			}
		}
		id := late.lose()
		expect.Must(s.jobs.Resolve(s.ctx, s.admin, &apiv1.ResolveJobRequest{Id: id, State: lifecycle.Succeeded}))
		statusIs(rollout.Applied)
		late.say(&agentv1.CommandError{JobId: id, Seq: 1, Outcome: &agentv1.Outcome{}, Error: fault.New(fault.ExecutionFailed, "no").Proto()})
		statusIs(rollout.Failed)
	})
}

// leftAre compares the names of the targets of a roll-out that may still have its change, and returns their reasons.
func (s *site) leftAre(r *apiv1.Rollout, want string) (reasons string) {
	s.t.Helper()
	time.Sleep(timeout)
	r = expect.Must(s.GetRollout(s.ctx, s.admin, &apiv1.GetRolloutRequest{Id: r.GetId()}))
	var names []string
	for _, t := range r.GetNotRestored() {
		names = append(names, t.GetName())
		reasons += t.GetRestoreReason()
	}
	if strings.Join(names, " ") != want || (want == "") != (r.GetRestoredAt() != nil) {
		s.t.Fatalf("%v are not restored, want %q: %v", names, want, r)
	}
	return reasons
}

// refuse rejects the host's newest job for good.
func (h *host) refuse() {
	id := h.jobs()[0].GetId()
	attempt := expect.Must(h.site.jobs.States(h.site.ctx, []string{id}))[0].GetCmdId()
	h.say(&agentv1.CommandAck{JobId: id, CmdId: attempt, Error: fault.New(fault.Forbidden, "it is not allowed").Proto()})
}

func TestARefusedRemovalRestoresOnlyAHostThatNeverHadTheFile(t *testing.T) {
	run(t, 3, func(t *testing.T, s *site) {
		r := s.apply(s.admin, "one", "3")
		s.hosts[0].finish(s.admin.Actor(), r.GetId(), nil)
		id := s.hosts[1].jobs()[0].GetId()
		s.hosts[1].say(&agentv1.CommandAck{JobId: id, Accepted: true, Start: &agentv1.Start{Id: []byte("0123456789abcdef")}})
		s.hosts[2].refuse()
		s.expect("ROLLED_BACK")
		s.hosts[1].say(&agentv1.CommandResult{JobId: id, Seq: 1, Outcome: &agentv1.Outcome{}})
		for _, h := range s.hosts {
			h.refuse()
			if job := h.jobs()[0]; job.GetState() != lifecycle.Rejected || job.GetOrderedBy() != service {
				t.Fatalf("the removal is %v", job)
			}
		}
		if why := s.leftAre(r, "h0 h1"); !strings.Contains(why, "not allowed") {
			t.Errorf("the reasons are %q", why)
		}
	})
}

func TestAgainRepeatsARemovalThatFailed(t *testing.T) {
	for name, widened := range map[string]bool{"a first roll-out": false, "a widened selector": true} {
		t.Run(name, func(t *testing.T) {
			run(t, 1, func(t *testing.T, s *site) {
				h, broke := s.hosts[0], fault.New(fault.ExecutionFailed, "it broke")
				if widened {
					expect.Must(s.ApplyConfig(s.ctx, s.admin, &apiv1.ApplyConfigRequest{
						Name: "app", Path: "app/app.txt", Content: "one", Selector: "env=test",
					}))
				}
				r := s.apply(s.admin, "one", "1")
				again := &apiv1.RollBackConfigRequest{Name: "app", Again: true}
				if _, err := s.RollBackConfig(s.ctx, s.admin, again); err == nil || !strings.Contains(err.Error(), "open roll-out") {
					t.Errorf("during the roll-out, got %v", err)
				}
				h.finish(s.admin.Actor(), r.GetId(), broke)
				for want := 2; want <= 3; want++ {
					h.finish(service, "", broke)
					if s.leftAre(r, "h0"); len(h.jobs()) != want {
						t.Fatalf("want %d jobs: %v", want, h.jobs())
					}
					if _, err := s.RollBackConfig(s.ctx, s.admin, again); err != nil {
						t.Fatal(err)
					}
					h.leadsTo(r)
				}
				h.finish(service, "", nil)
				s.leftAre(r, "")
			})
		})
	}
}

func TestOnlyTheRollOutOfTheBinaryThatAHostKeepsListsIt(t *testing.T) {
	run(t, 2, func(_ *testing.T, s *site) {
		by, broke := s.admin.Actor(), fault.New(fault.ExecutionFailed, "it broke")
		good := s.assign("1")
		for _, h := range s.hosts {
			h.finish(by, good.GetId(), nil)
		}
		expect.Must(s.DeletePackage(s.ctx, s.admin, &apiv1.DeletePackageRequest{Name: "app"}))
		settle()
		second := s.assign("2")
		s.hosts[0].finish(by, second.GetId(), nil)
		s.hosts[1].finish(by, second.GetId(), broke)
		s.leftAre(second, "h0")

		third := s.assign("3")
		s.hosts[0].finish(by, third.GetId(), broke)
		s.leftAre(third, "")
		s.leftAre(second, "h0")
	})
}

func TestAHostThatIsEnrolledAgainMayStillHaveAFirstFile(t *testing.T) {
	run(t, 2, func(t *testing.T, s *site) {
		r := s.apply(s.admin, "one", "2")
		s.hosts[0].finish(s.admin.Actor(), r.GetId(), nil)
		s.hosts[1].finish(s.admin.Actor(), r.GetId(), fault.New(fault.ExecutionFailed, "it broke"))
		s.hosts[1].finish(service, "", nil)
		s.leftAre(r, "h0")
		h := s.enrol(s.hosts[0].serverID)
		if why := s.leftAre(r, h.name); !strings.Contains(why, "enrolled again") {
			t.Errorf("the reason is %q", why)
		}
		h.finish(s.admin.Actor(), s.apply(s.admin, "two", "2").GetId(), nil)
		s.leftAre(r, "")
	})
}
