package batch

import (
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/cluster"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

const fivePending = "running: h0=pending h1=pending h2=pending h3=pending h4=pending"

// crashAfter lets some commits to batches pass and fails all later ones, as if the gateway had died.
func (s *site) crashAfter(commits int) {
	var seen atomic.Int64
	s.db.beforeCommits(func() error {
		if int(seen.Add(1)) > commits {
			return fault.Retry(fault.Unavailable, "the gateway has crashed")
		}
		return nil
	})
}

func (s *site) restart() { s.db.beforeCommits(nil) }

// interrupt runs a function once, after some commits to batches and before the next.
func (s *site) interrupt(commits int, other func()) {
	var seen atomic.Int64
	s.db.beforeCommits(func() error {
		if int(seen.Add(1)) == commits+1 {
			other()
		}
		return nil
	})
}

func (s *site) runCleanup() error {
	return s.cleanUp(s.ctx, &cluster.Lease{Partition: store.PartitionOf(s.owner.TenantID)})
}

// expireEnded takes the first step of pruning the one ended batch, as if its retention had passed.
func (s *site) expireEnded() { expect.OK(s.discardEnded(s.ctx, s.stored(endedPrefix)[0].Key)) }

func (s *site) stored(prefix string) []store.Record {
	return expect.Must(store.ScanAcross(s.ctx, s.db.Store, store.Range{Prefix: prefix, Limit: 1000}))
}

// expectTargets checks how many targets are stored, and that none is staged or discarded.
func (s *site) expectTargets(want int) {
	s.t.Helper()
	targets, marked := len(s.stored("batch-target/")), len(s.stored(stagedPrefix))+len(s.stored(discardedPrefix))
	if targets != want || marked > 0 {
		s.t.Fatalf("the store has %d targets and not %d, and %d sets are staged or discarded", targets, want, marked)
	}
}

func TestACrashDuringCreationLeavesNoBatchAndItsTargetsAreDeleted(t *testing.T) {
	run(t, 5, func(t *testing.T, s *site) {
		s.chunk = 2
		req := shell(&apiv1.CreateBatchRequest{IdempotencyKey: "k"})
		for commits := range 3 {
			s.crashAfter(commits)
			expect.Fault(t, expect.Err(s.CreateBatch(s.ctx, s.owner, req)), fault.Unavailable, "crashed")
			get := &apiv1.GetBatchRequest{Id: refFor(s.owner.TenantID, "k").id}
			expect.Fault(t, expect.Err(s.GetBatch(s.ctx, s.owner, get)), fault.NotFound, "no batch")
		}
		s.restart()
		id := s.submit(req)
		time.Sleep(StagingTimeout + time.Second)
		expect.OK(s.runCleanup())
		s.expectTargets(5)
		s.expect(id, fivePending)
	})
}

func TestACreationFailsIfAFailoverUndoesOneOfItsChunks(t *testing.T) {
	run(t, 7, func(t *testing.T, s *site) {
		s.chunk = 2
		var commits atomic.Int64
		var earlier store.Record
		s.db.beforeCommits(func() error {
			switch commits.Add(1) {
			case 2:
				earlier = s.stored(stagedPrefix)[0]
			case 3:
				expect.OK(store.Update(s.ctx, s.db.Store, store.PartitionOf(s.owner.TenantID), func(tx *store.Txn) error {
					tx.Put(earlier.Key, earlier.Value)
					return nil
				}))
			}
			return nil
		})
		_, err := s.CreateBatch(s.ctx, s.owner, shell(&apiv1.CreateBatchRequest{}))
		expect.Fault(t, err, fault.Unavailable, "lost some")
		expect.OK(s.runCleanup())
		s.expectTargets(0)
	})
}

func TestAFailedStepLeavesItsTargetsDue(t *testing.T) {
	run(t, 2, func(t *testing.T, s *site) {
		id := s.submit(&apiv1.CreateBatchRequest{})
		d := s.newDriver(ref{s.owner.TenantID, id})
		for range 2 {
			expect.Must(d.step(s.ctx))
		}
		expect.Must(s.CancelBatch(s.ctx, s.owner, &apiv1.CancelBatchRequest{Id: id}))
		s.crashAfter(0)
		expect.Fault(t, expect.Err(d.step(s.ctx)), fault.Unavailable, "crashed")
		s.restart()
		if h := expect.Must(d.step(s.ctx)); h.counts().GetCancelled() != 2 {
			t.Errorf("the counts are %v", h.counts())
		}
	})
}

func TestAJobThatAnotherGatewayEnqueuesDuringACancelIsWithdrawn(t *testing.T) {
	run(t, 1, func(t *testing.T, s *site) {
		at := ref{s.owner.TenantID, s.submit(&apiv1.CreateBatchRequest{})}
		beforeCancel := expect.Must(s.startChunk(s.ctx, expect.Must(s.load(s.ctx, at))))
		targets := expect.Must(s.targets(s.ctx, beforeCancel, 0, 1))
		expect.Must(s.CancelBatch(s.ctx, s.owner, &apiv1.CancelBatchRequest{Id: at.id}))
		s.interrupt(0, func() { expect.Must(s.launch(s.ctx, beforeCancel, targets)) })
		expect.Must(s.newDriver(at).step(s.ctx))
		if job := s.hosts[0].jobs()[0]; job.GetState() != apiv1.JobState_JOB_STATE_CANCELLED {
			t.Errorf("the job is %s", job.GetState())
		}
	})
}

func TestTwoCreatorsOfOneBatchDoNotMixTheirTargets(t *testing.T) {
	for commits := range 3 {
		run(t, 5, func(_ *testing.T, s *site) {
			s.chunk = 2
			req := &apiv1.CreateBatchRequest{IdempotencyKey: "k", Canary: "1"}
			s.interrupt(commits, func() {
				s.hosts[0].leave() // The second creator therefore chooses another canary.
				time.Sleep(time.Second)
				s.submit(req)
			})
			id := s.submit(req)
			expect.OK(s.runCleanup())
			s.expectTargets(5)
			s.expect(id, "running: h1=pending h0=pending h2=pending h3=pending h4=pending")
		})
	}
}

func TestCleanupSparesALiveCreatorAndAStalledOneCreatesNothing(t *testing.T) {
	run(t, 5, func(t *testing.T, s *site) {
		s.chunk = 2
		for _, commits := range []int{1, 2} {
			s.interrupt(commits, func() {
				time.Sleep(StagingTimeout + time.Second)
				expect.OK(s.runCleanup())
			})
			_, err := s.CreateBatch(s.ctx, s.owner, shell(&apiv1.CreateBatchRequest{}))
			expect.Fault(t, err, fault.Unavailable, "was not created")
			s.expectTargets(0)
		}
		s.interrupt(1, func() { expect.OK(s.runCleanup()) })
		s.expect(s.submit(&apiv1.CreateBatchRequest{}), fivePending)
	})
}

func TestACrashDuringPruningLeaksNothingAndSparesANewBatchWithTheSameKey(t *testing.T) {
	for commits := range 3 {
		run(t, 5, func(t *testing.T, s *site) {
			s.chunk = 2
			req := &apiv1.CreateBatchRequest{IdempotencyKey: "k"}
			expect.Must(s.CancelBatch(s.ctx, s.owner, &apiv1.CancelBatchRequest{Id: s.submit(req)}))
			s.expireEnded()
			s.crashAfter(commits)
			expect.Fault(t, s.runCleanup(), fault.Unavailable, "crashed")
			s.restart()
			id := s.submit(req)
			expect.OK(s.runCleanup())
			s.expectTargets(5)
			s.expect(id, fivePending)
		})
	}
}

func TestACrashAtAnyCommitOfAWaveStartsEachTargetOnce(t *testing.T) {
	const lastCommit = 9 // Three commits check for offline hosts, three start targets, and three record outcomes.
	for commits := range lastCommit {
		t.Run(fmt.Sprint(commits), func(t *testing.T) {
			run(t, 5, func(t *testing.T, s *site) {
				s.chunk = 2
				s.enrol()
				id := s.submit(&apiv1.CreateBatchRequest{MaxParallel: "100%", MaxFailures: "1"})
				s.crashAfter(commits)
				var err error
				for d := s.newDriver(ref{s.owner.TenantID, id}); err == nil; {
					s.finishJobs()
					d.pollDue = d.running.loaded == len(s.hosts)
					var h header
					if h, err = d.step(s.ctx); err == nil && h.ended() {
						t.Fatal("the batch ended before the crash")
					}
				}
				s.restart()
				s.start()
				s.start() // as when two gateways overlap
				time.Sleep(pollInterval)
				s.finishJobs()
				s.expect(id, "failed: h0=succeeded h1=succeeded h2=succeeded h3=succeeded h4=succeeded h5=offline")
				for i, h := range s.hosts[:5] {
					if got := h.jobs(); len(got) != 1 || got[0].GetAttempts() != 1 {
						t.Errorf("h%d has the jobs %v", i, got)
					}
				}
			})
		})
	}
}

func TestATargetWhoseOutcomeTheStoreLostIsCheckedAgain(t *testing.T) {
	run(t, 2, func(_ *testing.T, s *site) {
		s.start()
		id := s.submit(&apiv1.CreateBatchRequest{})
		s.expect(id, "running: h0=running h1=running")
		before := s.stored("batch")
		s.hosts[0].succeed()
		s.expect(id, "running: h0=succeeded h1=running")
		expect.OK(store.Update(s.ctx, s.Store, store.PartitionOf(s.owner.TenantID), func(tx *store.Txn) error {
			for _, r := range before {
				tx.Put(r.Key, r.Value)
			}
			return nil
		}))
		s.expect(id, "running: h0=succeeded h1=running")
	})
}

func TestABatchThatV010StoredInMidWaveRunsAndIsPruned(t *testing.T) {
	run(t, 3, func(_ *testing.T, s *site) {
		at := ref{s.owner.TenantID, s.submit(&apiv1.CreateBatchRequest{})}
		h := expect.Must(s.startChunk(s.ctx, expect.Must(s.load(s.ctx, at))))
		expect.OK(store.Update(s.ctx, s.Store, at.partition(), func(tx *store.Txn) error {
			for _, t := range expect.Must(s.targets(s.ctx, h, 0, 3)) {
				tx.Delete(h.targetSet().key(t.position))
				t.StartedAt = nil
				key := "batch-target/" + at.path() + "/" + store.Number(uint64(t.position))
				expect.OK(macrecord.Save(s.Keys, tx, key, t.BatchTarget))
			}
			h.record.Generation = ""
			return macrecord.Save(s.Keys, tx, at.key(), h.record)
		}))
		s.chunk = 2
		s.start()
		s.expect(at.id, "running: h0=running h1=running h2=running")
		s.finishJobs()
		s.expect(at.id, "succeeded: h0=succeeded h1=succeeded h2=succeeded")
		s.expireEnded()
		expect.OK(s.runCleanup())
		s.expectTargets(0)
	})
}
