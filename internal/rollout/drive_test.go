package rollout

import (
	"bytes"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func TestAChangeGoesOutInWavesAndEachMustSoak(t *testing.T) {
	run(t, 4, func(t *testing.T, s *site) {
		s.add("test").start()
		s.start(New(s.Config)) // a second driver changes nothing
		r := s.apply(request("main", "a: 1"))
		s.after(soak-time.Second, r, "running: c0=running c1=pending c2=pending c3=pending")
		s.saw("a: 1", "", "", "", "")
		s.after(3*time.Second, r, "running: c0=succeeded c1=running c2=running c3=pending")
		s.saw("a: 1", "a: 1", "a: 1", "", "")
		s.after(ages, r, "succeeded: c0=succeeded c1=succeeded c2=succeeded c3=succeeded")
		s.saw("a: 1", "a: 1", "a: 1", "a: 1", "")

		var types []string
		events, _, err := s.Store.Events(s.ctx, store.PartitionOf(s.owner.TenantID), 0, 1000)
		for _, stored := range expect.Must(events, err) {
			e := new(apiv1.Event)
			if expect.OK(store.Decode(store.Record{Value: stored.Data}, e)); e.GetServerId() == "" {
				types = append(types, e.GetType())
			}
		}
		if want := []string{audit.ItemVersionAdded, audit.RolloutStarted, audit.RolloutStateChanged}; !slices.Equal(types, want) {
			t.Errorf("the events are %v", types)
		}
	})
}

func TestABadChangeStopsAtTheCanaryAndIsRolledBack(t *testing.T) {
	for word, want := range map[string][2]string{
		"bad":   {"failed", "cannot use password: [REDACTED]"},
		"crash": {"failed", "applied, and then unhealthy: exit code 1"},
		"deaf":  {"failed", "not applied within 1m40s"},
		"fatal": {"silent", "the agent went offline"},
	} {
		t.Run(word, func(t *testing.T) {
			run(t, 3, func(t *testing.T, s *site) {
				s.settle(request("main", "a: 1"))
				r := s.after(ages, s.apply(request("main", "a: "+word)), "rolled_back: c0="+want[0]+" c1=skipped c2=skipped")
				if got := r.GetFailures()[0].GetReason(); got != want[1] || r.GetStateReason() != "a canary did not succeed" {
					t.Errorf("the reasons are %q and %q", got, r.GetStateReason())
				}
				if word == "fatal" {
					s.collectors[0].start()
				}
				time.Sleep(time.Minute)
				s.saw("a: 1,a: "+word+",a: 1", "a: 1", "a: 1")
			})
		})
	}
}

func TestASpentBudgetRollsEveryWaveBackEvenInTheLast(t *testing.T) {
	run(t, 3, func(_ *testing.T, s *site) {
		s.settle(request("main", "a: 1"))
		req := request("main", "a: 2")
		r := s.apply(req)
		s.after(soak+2*time.Second, r, "running: c0=succeeded c1=running c2=running")
		expect.OK(s.Report(s.ctx, s.collectors[2].server, Report{Health: &Health{}}))
		s.after(ages, r, "rolled_back: c0=succeeded c1=cancelled c2=failed")
		s.saw("a: 1,a: 2,a: 1", "a: 1,a: 2,a: 1", "a: 1,a: 2,a: 1")

		req.Plan.MaxFailures = "1"
		r = s.apply(req)
		s.after(soak+2*time.Second, r, "running: c0=succeeded c1=running c2=running")
		expect.OK(s.Report(s.ctx, s.collectors[2].server, Report{Health: &Health{}}))
		s.after(ages, r, "succeeded: c0=succeeded c1=succeeded c2=failed")
	})
}

func TestAgentsThatJoinReturnOrAreLabelledConverge(t *testing.T) {
	run(t, 2, func(_ *testing.T, s *site) {
		s.settle(request("main", "a: 1"))
		s.collectors[0].stop()
		time.Sleep(2 * time.Minute)
		r := s.apply(request("main", "a: 2"))
		s.add("prod").start() // during the roll-out it gets what is proven
		s.add("test").start()
		s.after(ages, r, "succeeded: c1=succeeded")
		s.collectors[0].start()
		s.saw("a: 1,a: 2", "a: 1,a: 2", "a: 1,a: 2", "")
		expect.Must(s.Fleet.Label(s.ctx, fleet.Caller{TenantID: s.owner.TenantID}, &apiv1.LabelAgentRequest{Name: "c3", Set: map[string]string{"env": "prod"}}))
		s.saw("a: 1,a: 2", "a: 1,a: 2", "a: 1,a: 2", "a: 2")
	})
}

func TestAChangeIsNotPutInForceUntriedBecauseAllAreOffline(t *testing.T) {
	run(t, 2, func(_ *testing.T, s *site) {
		s.collectors[0].stop()
		s.collectors[1].stop()
		time.Sleep(2 * time.Minute)
		r := s.after(time.Minute, s.apply(request("main", "a: bad")), "running:")
		s.collectors[1].start()
		s.after(ages, r, "rolled_back: c1=failed")
	})
}

func TestPauseHoldsTheNextWaveAndAbortRollsBack(t *testing.T) {
	run(t, 4, func(t *testing.T, s *site) {
		r := s.apply(request("main", "a: 1"))
		expect.Must(s.PauseRollout(s.ctx, s.owner, &apiv1.PauseRolloutRequest{Id: "MAIN"}))
		s.after(2*soak, r, "paused: c0=succeeded c1=pending c2=pending c3=pending")
		refused(s.ApplyConfig(s.ctx, s.owner, request("main", "a: 2")))(t, fault.WrongState, "open roll-out")
		if again := s.apply(request("main", "a: 1")); again.GetId() != r.GetId() {
			t.Error("the same request began another roll-out")
		}
		expect.Must(s.ResumeRollout(s.ctx, s.owner, &apiv1.ResumeRolloutRequest{Id: r.GetId()}))
		s.after(time.Second, r, "running: c0=succeeded c1=running c2=running c3=pending")
		expect.Must(s.AbortRollout(s.ctx, s.owner, &apiv1.AbortRolloutRequest{Id: "main"}))
		s.saw("a: 1,", "a: 1,", "a: 1,", "")
		refused(s.ResumeRollout(s.ctx, s.owner, &apiv1.ResumeRolloutRequest{Id: "main"}))(t, fault.WrongState, "has ended")
	})
}

func TestAnotherGatewayGoesOnAndGivesTheSameHashes(t *testing.T) {
	run(t, 1, func(t *testing.T, s *site) {
		r := s.apply(request("main", "a: deaf"))
		s.after(time.Second, r, "running: c0=running")
		before := expect.Must(s.Desired(s.ctx, s.collectors[0].server))
		s.stop()
		time.Sleep(ages)
		next := New(s.Config)
		s.start(next)
		s.after(soak, r, "running: c0=running") // the time without a gateway is not the agent's fault
		if after := expect.Must(next.Desired(s.ctx, s.collectors[0].server)); !bytes.Equal(before.Hash(), after.Hash()) || len(after) != 1 {
			t.Fatalf("%v became %v", before, after)
		}
		expect.OK(next.Report(s.ctx, s.collectors[0].server, Report{Kinds: []Kind{OpAMP}, Statuses: []ItemStatus{{OpAMP, "main", before[0].Tag(), Applied, ""}}}))
		s.after(ages, r, "succeeded: c0=succeeded")
	})
}

func TestOfTwoForOnePathTheHigherPriorityWinsAndThenTheFirstName(t *testing.T) {
	run(t, 2, func(t *testing.T, s *site) {
		for _, c := range []struct {
			name, selector string
			priority       int32
		}{{"m", "env=prod", 0}, {"z", "env=prod", 0}, {"y", "name=c1", 5}, {"b", "env=prod", 0}} {
			req := request(c.name, "from: "+c.name)
			req.Path, req.Selector, req.Priority = "main", c.selector, &c.priority
			s.settle(req)
		}
		s.saw("from: m,from: b", "from: m,from: y")
		if d := expect.Must(s.ListDrift(s.ctx, s.owner, &apiv1.ListDriftRequest{Name: "b", Agent: "c1"})).GetAgents()[0]; d.GetReason() != "by y" {
			t.Errorf("got %v", d)
		}
		s.after(ages, expect.Must(s.DeleteConfig(s.ctx, s.owner, &apiv1.DeleteConfigRequest{Name: "y", Plan: plan()})), "succeeded: c1=succeeded")
		s.saw("from: m,from: b", "from: m,from: y,from: b")
	})
}

func TestRollBackAgainAndDeleteAreRollOutsToo(t *testing.T) {
	run(t, 1, func(t *testing.T, s *site) {
		back := &apiv1.RollBackConfigRequest{Name: "main", Plan: plan()}
		s.settle(request("main", "a: 1"))
		refused(s.RollBackConfig(s.ctx, s.owner, back))(t, fault.WrongState, "nothing was in force")
		s.settle(request("main", "a: 2"))
		s.settle(request("main", "\uFEFFa: 2")) // the same text
		s.after(ages, expect.Must(s.RollBackConfig(s.ctx, s.owner, back)), "succeeded: c0=succeeded")
		again := request("main", "a: 1")
		again.Again = true
		s.settle(again)
		s.settle(request("main", "a: 1"))
		s.after(ages, expect.Must(s.DeleteConfig(s.ctx, s.owner, &apiv1.DeleteConfigRequest{Name: "main", Plan: plan()})), "succeeded: c0=succeeded")
		s.saw("a: 1,a: 2,a: 1,a: 1,")
		refused(s.GetConfig(s.ctx, s.owner, &apiv1.GetConfigRequest{Name: "main"}))(t, fault.NotFound, "no config")
		if left := expect.Must(s.Store.Scan(s.ctx, store.PartitionOf(s.owner.TenantID), store.Range{Prefix: "item-body/", Limit: 1})); len(left) > 0 {
			t.Errorf("%s is left", left[0].Key)
		}
	})
}

func TestAForgedItemGivesAgentsNothing(t *testing.T) {
	run(t, 1, func(t *testing.T, s *site) {
		s.settle(request("main", "a: 1"))
		key := ref{s.owner.TenantID, configs, "main"}.key()
		expect.OK(store.Update(s.ctx, s.Store, store.PartitionOf(s.owner.TenantID), func(tx *store.Txn) error {
			value, _, err := tx.Get(s.ctx, key)
			tx.Put(key, []byte(strings.ReplaceAll(string(value), "env=prod", "env=test")))
			tx.Put(revisionPrefix+s.owner.TenantID, nil)
			return err
		}))
		refused(s.Desired(s.ctx, s.collectors[0].server))(t, fault.InvalidSignature, "not written by a gateway")
	})
}
