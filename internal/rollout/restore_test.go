package rollout

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	"github.com/yakgate/yakgate/internal/store/rekey"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// restores waits for the gateway to look, and compares a roll-out's targets with a summary such as
// "c0=restored c1=pending". It checks that the roll-out, the list and the item say the same.
func (s *site) restores(r *apiv1.Rollout, want string) *apiv1.Rollout {
	s.t.Helper()
	time.Sleep(sweepInterval)
	synctest.Wait()
	var got, left, named []string
	for _, t := range s.targets(r) {
		got = append(got, t.GetName()+"="+strings.ToLower(strings.TrimPrefix(t.GetRestore().String(), "RESTORE_STATE_")))
		if state := t.GetRestore(); state == apiv1.RestoreState_RESTORE_STATE_PENDING || state == apiv1.RestoreState_RESTORE_STATE_FAILED {
			left = append(left, t.GetName())
		}
	}
	r = expect.Must(s.ListRollouts(s.ctx, s.owner, &apiv1.ListRolloutsRequest{IdPrefix: r.GetId()})).GetRollouts()[0]
	if strings.Join(got, " ") != want {
		s.t.Fatalf("the targets are %q, and not %q\n%v", got, want, r)
	}
	for _, t := range r.GetNotRestored() {
		named = append(named, t.GetName())
	}
	if int(r.GetCounts().GetNotRestored()) != len(left) || !slices.Equal(named, left[:min(len(left), 10)]) ||
		(r.GetRestoredAt() == nil) != (len(left) > 0) {
		s.t.Fatalf("%v are not restored, but the roll-out is %v", left, r)
	}
	return r
}

func (s *site) targets(r *apiv1.Rollout) (targets []*apiv1.RolloutTarget) {
	for req := (&apiv1.ListRolloutTargetsRequest{Id: r.GetId()}); ; {
		page := expect.Must(s.ListRolloutTargets(s.ctx, s.owner, req))
		targets = append(targets, page.GetTargets()...)
		if req.PageToken = page.GetNextPageToken(); req.GetPageToken() == "" {
			return targets
		}
	}
}

// events returns the details of a partition's events of one type.
func (s *site) events(p store.Partition, eventType string) (details []map[string]string) {
	events, _, err := s.Store.Events(s.ctx, p, 0, 1000)
	for _, stored := range expect.Must(events, err) {
		e := new(apiv1.Event)
		if expect.OK(store.Decode(store.Record{Value: stored.Data}, e)); e.GetType() == eventType {
			details = append(details, e.GetDetails())
		}
	}
	return details
}

func (s *site) rolloutEvents(eventType string) []map[string]string {
	return s.events(store.PartitionOf(s.owner.TenantID), eventType)
}

func hasDetails(t *testing.T, got, want map[string]string) {
	t.Helper()
	for name, value := range want {
		if got[name] != value {
			t.Errorf("%s is %q and not %q in %v", name, got[name], value, got)
		}
	}
}

// abortAfterCanary gives "a: 2" to c0, c1 and c2, calls meanwhile, and aborts the roll-out.
func (s *site) abortAfterCanary(meanwhile func()) *apiv1.Rollout {
	s.t.Helper()
	s.settle(request("main", "a: 1"))
	r := s.after(soak+2*time.Second, s.apply(request("main", "a: 2")), "running: c0=succeeded c1=running c2=running c3=pending")
	meanwhile()
	synctest.Wait()
	return expect.Must(s.AbortRollout(s.ctx, s.owner, &apiv1.AbortRolloutRequest{Id: r.GetId()}))
}

func TestARollBackNamesTheServersThatStillHaveTheChangeUntilNoneHas(t *testing.T) {
	run(t, 4, func(t *testing.T, s *site) {
		r := s.abortAfterCanary(func() {
			s.collectors[0].stop()
			s.collectors[1].refuses.Store(true)
		})
		if r.GetCounts().GetNotRestored() != 3 || len(r.GetNotRestored()) != 3 {
			t.Errorf("before any server has answered, the roll-out is %v", r)
		}
		r = s.restores(r, "c0=pending c1=failed c2=restored c3=unspecified")
		away, failed := r.GetNotRestored()[0].GetRestoreReason(), r.GetNotRestored()[1].GetRestoreReason()
		if !strings.Contains(away, "not connected") || failed != "cannot use password: [REDACTED]" {
			t.Errorf("the reasons are %q and %q", away, failed)
		}
		if item := expect.Must(s.ListConfigs(s.ctx, s.owner, nil)).GetConfigs()[0]; item.GetNotRestored() != 2 {
			t.Errorf("the item is %v", item)
		}
		limited := s.owner
		limited.OwnOutputOnly = true
		shown := expect.Must(s.GetRollout(s.ctx, limited, &apiv1.GetRolloutRequest{Id: "main"}))
		if got := shown.GetNotRestored()[1].GetRestoreReason(); got != access.Withheld {
			t.Errorf("a key with own_output_only sees %q", got)
		}

		expect.OK(s.prune(s.ctx, store.PartitionOf(s.owner.TenantID), time.Now().Add(2*RolloutRetention)))
		s.collectors[0].start()
		s.restores(r, "c0=restored c1=failed c2=restored c3=unspecified")
		if early := s.rolloutEvents("ROLLOUT_RESTORED"); len(early) > 0 {
			t.Errorf("the event came early: %v", early)
		}

		s.collectors[1].refuses.Store(false)
		again := expect.Must(s.RollBackConfig(s.ctx, s.owner, &apiv1.RollBackConfigRequest{Name: "main", Again: true, Plan: plan()}))
		s.after(ages, again, "succeeded: c0=succeeded c1=succeeded c2=succeeded c3=succeeded")
		s.restores(r, "c0=restored c1=restored c2=restored c3=unspecified")
		events := s.rolloutEvents("ROLLOUT_RESTORED")
		if len(events) != 1 {
			t.Fatalf("the events are %v", events)
		}
		hasDetails(t, events[0], map[string]string{"rollout_id": r.GetId(), "name": "main", "not_restored": "0"})

		expect.OK(s.prune(s.ctx, store.PartitionOf(s.owner.TenantID), time.Now().Add(2*RolloutRetention)))
		if left := expect.Must(s.Store.Scan(s.ctx, store.PartitionOf(s.owner.TenantID), store.Range{Prefix: "rollout", Limit: 1})); len(left) > 0 {
			t.Errorf("%s is left", left[0].Key)
		}
	})
}

func TestARevokedServerKeepsTheChangeUntilItIsDecommissioned(t *testing.T) {
	run(t, 4, func(_ *testing.T, s *site) {
		operator := fleet.Caller{TenantID: s.owner.TenantID}
		r := s.abortAfterCanary(func() { expect.Must(s.Fleet.Revoke(s.ctx, operator, &apiv1.RevokeAgentRequest{Name: "c0"})) })
		s.restores(r, "c0=failed c1=restored c2=restored c3=unspecified")
		expect.Must(s.Fleet.Decommission(s.ctx, operator, "c0"))
		s.restores(r, "c0=not_needed c1=restored c2=restored c3=unspecified")
	})
}

func TestALaterRollOutOfTheSameVersionCountsOnlyOnceItHasSucceeded(t *testing.T) {
	run(t, 4, func(_ *testing.T, s *site) {
		r := s.abortAfterCanary(func() { s.collectors[0].refuses.Store(true) })
		s.restores(r, "c0=failed c1=restored c2=restored c3=unspecified")
		s.collectors[0].refuses.Store(false)
		later := s.apply(request("main", "a: 2"))
		s.restores(r, "c0=pending c1=restored c2=restored c3=unspecified")
		s.after(ages, later, "succeeded: c0=succeeded c1=succeeded c2=succeeded c3=succeeded")
		s.restores(r, "c0=not_needed c1=restored c2=restored c3=unspecified")
	})
}

func TestAServerThatWasSentTheChangeAndHasNotAnsweredIsNotRestored(t *testing.T) {
	run(t, 2, func(_ *testing.T, s *site) {
		s.settle(request("main", "a: 1"))
		req := request("main", "a: deaf")
		req.Plan.Canary = "2"
		s.collectors[1].stop() // It is a target, and is never sent the change.
		r := s.after(time.Second, s.apply(req), "running: c0=running c1=running")
		s.collectors[0].stop()
		synctest.Wait()
		expect.Must(s.AbortRollout(s.ctx, s.owner, &apiv1.AbortRolloutRequest{Id: "main"}))
		s.restores(r, "c0=pending c1=restored")
		s.collectors[0].start()
		s.restores(r, "c0=restored c1=restored")
	})
}

func TestOnlyTheFirstTenServersThatAreNotRestoredAreInTheRollOut(t *testing.T) {
	run(t, 12, func(t *testing.T, s *site) {
		s.settle(request("main", "a: 1"))
		req := request("main", "a: 2")
		req.Plan.MaxParallel = "11"
		s.apply(req)
		time.Sleep(soak + 2*time.Second)
		for _, c := range s.collectors {
			c.refuses.Store(true)
		}
		r := expect.Must(s.AbortRollout(s.ctx, s.owner, &apiv1.AbortRolloutRequest{Id: "main"}))
		if len(r.GetNotRestored()) != 10 {
			t.Errorf("the roll-out is %v", r)
		}
		var want []string
		for _, target := range s.targets(r) {
			want = append(want, target.GetName()+"=failed")
		}
		s.restores(r, strings.Join(want, " "))
	})
}

// storeAsV010 takes from a roll-out and its item what v0.1.0 did not store.
func (s *site) storeAsV010(r *apiv1.Rollout) {
	tenant := s.owner.TenantID
	expect.Must(s.update(s.ctx, refOf(tenant, r.GetKind(), r.GetName()), "", func(e *edit) error {
		e.item.AssignedByRolloutId = ""
		return nil
	}))
	expect.OK(store.Update(s.ctx, s.Store, store.PartitionOf(tenant), func(tx *store.Txn) error {
		old := expect.Must(s.rollout(s.ctx, tenant, r.GetId()))
		old.FromDigest, old.ToDigest, old.AbortedBy = "", "", ""
		old.NotRestored, old.RestoredAt = nil, nil
		c := old.GetCounts()
		c.Pending, c.Cancelled, c.Skipped, c.NotRestored = 0, 0, 0, 0
		tx.Delete("rollout-restore/" + tenant + "/" + r.GetId())
		for n := range old.GetWaves() {
			wave := expect.Must(s.wave(s.ctx, tenant, r.GetId(), n+1))
			for _, t := range wave.GetTargets() {
				t.Restore, t.RestoreReason = 0, ""
			}
			expect.OK(macrecord.Save(s.Keys, tx, waveKey(tenant, r.GetId(), n+1), wave))
		}
		return macrecord.Save(s.Keys, tx, rolloutKey(tenant, r.GetId()), old)
	}))
}

func TestARollBackThatV010StoredIsCountedAndFollowedToo(t *testing.T) {
	run(t, 4, func(_ *testing.T, s *site) {
		r := s.abortAfterCanary(func() { s.collectors[0].stop() })
		time.Sleep(time.Minute)
		s.stop()
		synctest.Wait()
		s.storeAsV010(r)
		s.after(0, r, "rolled_back: c0=succeeded c1=cancelled c2=cancelled c3=skipped")
		s.start(s.Service)
		s.restores(r, "c0=pending c1=restored c2=restored c3=unspecified")
		s.collectors[0].start()
		s.restores(r, "c0=restored c1=restored c2=restored c3=unspecified")
	})
}

func TestAFirstVersionThatV010RolledBackIsNotClaimedToBeRestored(t *testing.T) {
	run(t, 2, func(t *testing.T, s *site) {
		r := s.after(time.Second, s.apply(request("main", "a: 1")), "running: c0=running c1=pending")
		// The collector stops reporting the configuration and leaves no doubt on record, as under v0.1.0.
		expect.Must(s.AbortRollout(s.ctx, s.owner, &apiv1.AbortRolloutRequest{Id: "main"}))
		time.Sleep(time.Minute)
		s.stop()
		synctest.Wait()
		s.storeAsV010(r)
		s.start(s.Service)
		if why := s.restores(r, "c0=failed c1=unspecified").GetNotRestored()[0].GetRestoreReason(); !strings.Contains(why, "may still") {
			t.Errorf("the reason is %q", why)
		}
		s.settle(request("main", "a: 2"))
		s.restores(r, "c0=restored c1=unspecified")
	})
}

func TestAnUnfinishedRollBackSurvivesARotationOfTheStoreSecret(t *testing.T) {
	run(t, 4, func(t *testing.T, s *site) {
		r := s.abortAfterCanary(func() { s.collectors[0].stop() })
		s.restores(r, "c0=pending c1=restored c2=restored c3=unspecified")
		rotate := func() { expect.Must(s.Keys.Rotate(s.Keys.Generation(), nil)) }
		rotate()
		rotate()
		mover := rekey.Mover{Store: s.Store, Keys: s.Keys, Rules: RekeyRules(s.Store, s.Keys)}
		expect.OK(mover.MoveAll(s.ctx))
		rotate()
		if s.Keys.TrustsFirstSecret() {
			t.Fatal("the old secret was not retired")
		}
		s.restores(r, "c0=pending c1=restored c2=restored c3=unspecified")
		s.collectors[0].start()
		s.restores(r, "c0=restored c1=restored c2=restored c3=unspecified")
	})
}

// checkCounts compares a roll-out's counts with its targets.
func (s *site) checkCounts(r *apiv1.Rollout) {
	s.t.Helper()
	c, found := r.GetCounts(), map[string]uint32{}
	for _, t := range s.targets(r) {
		found[strings.TrimPrefix(t.GetState().String(), "TARGET_STATE_")]++
	}
	var sum uint32
	for state, n := range map[string]uint32{
		"PENDING": c.GetPending(), "RUNNING": c.GetRunning(), "SUCCEEDED": c.GetSucceeded(), "FAILED": c.GetFailed(),
		"SILENT": c.GetSilent(), "OFFLINE": c.GetOffline(), "CANCELLED": c.GetCancelled(), "SKIPPED": c.GetSkipped(),
	} {
		if sum += n; found[state] != n {
			s.t.Errorf("%d targets are %s, but the counts are %v", found[state], state, c)
		}
	}
	if sum != c.GetTotal() {
		s.t.Errorf("the counts do not add up: %v", c)
	}
}

func TestEventsSayWhatChangedWhereAndWhy(t *testing.T) {
	run(t, 3, func(t *testing.T, s *site) {
		s.settle(request("main", "a: 1"))
		r := s.after(ages, s.apply(request("main", "a: bad")), "rolled_back: c0=failed c1=skipped c2=skipped")
		const reason = "cannot use password: [REDACTED]"
		hasDetails(t, s.rolloutEvents("ROLLOUT_STATE_CHANGED")[1], map[string]string{
			"previous_state": "ROLLOUT_STATE_RUNNING", "state": "ROLLOUT_STATE_ROLLED_BACK", "ordered_by": s.owner.Actor(),
			"total": "3", "failed": "1", "skipped": "2", "not_restored": "1", "failed_server_name": "c0", "error": reason,
		})
		p := s.collectors[0].server.Partition()
		hasDetails(t, s.events(p, "ITEM_FAILED")[0], map[string]string{
			"name": "main", "path": "main", "version": "2", "rollout_id": r.GetId(), "server_name": "c0", "error": reason,
		})
		if applied := fmt.Sprint(s.events(p, "ITEM_APPLIED")); !strings.Contains(applied, "server_name:c0 version:1") {
			t.Errorf("the events are %s", applied)
		}
	})
}
