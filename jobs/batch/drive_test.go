package batch

import (
	"context"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func TestAWaveFollowsTheLastOutcomeOfTheOneBeforeWithoutAPoll(t *testing.T) {
	run(t, 4, func(t *testing.T, s *site) {
		s.start()
		s.start() // as when two gateways overlap
		id := s.submit(&apiv1.CreateBatchRequest{Canary: "1", MaxParallel: "50%"})
		s.expect(id, "running: h0=running h1=pending h2=pending h3=pending")
		s.hosts[0].succeed()
		time.Sleep(250 * time.Millisecond)
		s.hosts[1].fail(fault.ExecutionFailed)
		time.Sleep(50 * time.Millisecond)
		if len(s.hosts[3].jobs()) > 0 {
			t.Fatal("the third wave began before the second had ended")
		}
		s.hosts[2].succeed()
		time.Sleep(50 * time.Millisecond)
		s.hosts[3].succeed()
		s.expect(id, "failed: h0=succeeded h1=failed h2=succeeded h3=succeeded")
	})
}

func TestAFailedCanaryHaltsTheBatchWhateverTheBudget(t *testing.T) {
	run(t, 0, func(t *testing.T, s *site) {
		s.enrol()
		s.enrol().connect()
		s.enrol().connect()
		s.start()
		id := s.submit(&apiv1.CreateBatchRequest{Canary: "1"})
		s.expect(id, "running: h1=running h0=pending h2=pending")
		s.hosts[1].fail(fault.ExecutionFailed)
		if b := s.expect(id, "halted: h1=failed h0=skipped h2=skipped"); !strings.Contains(b.GetStateReason(), "canary") {
			t.Errorf("the reason is %q", b.GetStateReason())
		}
	})
}

func TestOfflineHostsSpendTheBudgetUnlessTheRequestSaysOtherwise(t *testing.T) {
	run(t, 1, func(t *testing.T, s *site) {
		s.enrol()
		s.start()
		s.expect(s.submit(&apiv1.CreateBatchRequest{MaxFailures: "0"}), "halted: h0=skipped h1=offline")
		id := s.submit(&apiv1.CreateBatchRequest{MaxFailures: "0", IgnoreUnreachable: true})
		s.expect(id, "running: h0=running h1=offline")
		s.hosts[0].succeed()
		s.expect(id, "failed: h0=succeeded h1=offline")
		if got := s.hosts[1].jobs(); len(got) > 0 {
			t.Errorf("the offline host has jobs: %v", got)
		}
	})
}

func TestTheJobOfAHostThatWasGivenUpNeverStartsAndOneThatRunsIsLeftAlone(t *testing.T) {
	run(t, 4, func(t *testing.T, s *site) {
		s.hosts[0].leave()
		synctest.Wait()
		s.start()
		id := s.submit(&apiv1.CreateBatchRequest{MaxParallel: "3", MaxFailures: "2"})
		s.expect(id, "running: h0=running h1=running h2=running h3=pending")
		s.hosts[1].leave()
		s.hosts[2].begin()
		s.hosts[2].leave()
		time.Sleep(offlineAfter)
		s.expect(id, "halted: h0=offline h1=silent h2=silent h3=skipped")
		for _, h := range s.hosts[:3] {
			h.connect()
		}
		if s.hosts[0].begin() || s.hosts[1].begin() {
			t.Error("a job started after its host was given up")
		}
		if job := s.hosts[2].jobs()[0]; job.GetState() != lifecycle.Running || job.GetCancelRequested() {
			t.Errorf("the job that had started is %v", job)
		}
	})
}

func TestAHostThatLeavesWhileItSoaksIsSilent(t *testing.T) {
	run(t, 3, func(_ *testing.T, s *site) {
		s.start()
		id := s.submit(&apiv1.CreateBatchRequest{MaxParallel: "2", MaxFailures: "0", SoakSec: 30})
		s.expect(id, "running: h0=running h1=running h2=pending")
		s.hosts[0].succeed()
		s.hosts[1].succeed()
		s.hosts[1].leave()
		s.expect(id, "running: h0=running h1=running h2=pending")
		time.Sleep(offlineAfter)
		s.expect(id, "halted: h0=succeeded h1=silent h2=skipped")
	})
}

func TestAPausedBatchStartsNoWaveUntilItIsResumed(t *testing.T) {
	run(t, 2, func(t *testing.T, s *site) {
		s.start()
		id := s.submit(&apiv1.CreateBatchRequest{MaxParallel: "1"})
		s.expect(id, "running: h0=running h1=pending")
		expect.Must(s.PauseBatch(s.ctx, s.owner, &apiv1.PauseBatchRequest{Id: id}))
		s.hosts[0].succeed()
		s.expect(id, "paused: h0=succeeded h1=pending")
		expect.Must(s.ResumeBatch(s.ctx, s.owner, &apiv1.ResumeBatchRequest{Id: id}))
		s.hosts[1].succeed()
		s.expect(id, "succeeded: h0=succeeded h1=succeeded")
		expect.Fault(t, expect.Err(s.ResumeBatch(s.ctx, s.owner, &apiv1.ResumeBatchRequest{Id: id})), fault.WrongState, "is succeeded")

		var told []string
		events, _, err := s.Store.Events(s.ctx, store.PartitionOf(s.owner.TenantID), 0, 1000)
		for _, stored := range expect.Must(events, err) {
			e := new(apiv1.Event)
			if expect.OK(store.Decode(store.Record{Value: stored.Data}, e)); e.GetDetails()["batch_id"] == id {
				told = append(told, e.GetType()+strings.TrimPrefix(e.GetDetails()["state"], "BATCH_STATE"))
			}
		}
		changed := audit.BatchStateChanged
		if want := []string{audit.BatchCreated + "_RUNNING", changed + "_PAUSED", changed + "_RUNNING", changed + "_SUCCEEDED"}; !slices.Equal(told, want) {
			t.Errorf("the log has %v", told)
		}
	})
}

func TestCancellingWaitsForWhatReallyHappensToTheRunningJobs(t *testing.T) {
	run(t, 3, func(t *testing.T, s *site) {
		s.start()
		id := s.submit(&apiv1.CreateBatchRequest{MaxParallel: "2"})
		s.expect(id, "running: h0=running h1=running h2=pending")
		s.hosts[0].begin()
		expect.Must(s.CancelBatch(s.ctx, s.owner, &apiv1.CancelBatchRequest{Id: id}))
		s.expect(id, "stopping: h0=running h1=cancelled h2=pending")
		if !s.hosts[0].jobs()[0].GetCancelRequested() {
			t.Error("the running job was not asked to stop")
		}
		s.hosts[0].succeed()
		s.expect(id, "cancelled: h0=succeeded h1=cancelled h2=skipped")
	})
}

func TestAGatewayThatWasOvertakenStartsNothing(t *testing.T) {
	run(t, 2, func(t *testing.T, s *site) {
		id := s.submit(&apiv1.CreateBatchRequest{MaxParallel: "1"})
		fresh := expect.Must(s.find(s.ctx, s.owner, id))
		stale := expect.Must(s.startChunk(s.ctx, fresh))
		expect.Must(s.startChunk(s.ctx, fresh))
		s.expect(id, "running: h0=running h1=pending")

		first := expect.Must(s.targets(s.ctx, stale, 0, 1))
		expect.Must(s.CancelBatch(s.ctx, s.owner, &apiv1.CancelBatchRequest{Id: id}))
		s.start()
		s.expect(id, "cancelled: h0=cancelled h1=skipped")
		expect.Must(s.launch(s.ctx, stale, first))
		if s.hosts[0].begin() {
			t.Error("a job of the cancelled batch started")
		}
	})
}

func TestAJobThatMayHaveBeenForgottenIsNotEnqueuedAgain(t *testing.T) {
	run(t, 1, func(_ *testing.T, s *site) {
		id := s.submit(&apiv1.CreateBatchRequest{})
		d := s.newDriver(ref{s.owner.TenantID, id})
		expect.Must(d.step(s.ctx)) // starts the wave
		expect.Must(d.step(s.ctx)) // enqueues its job
		s.hosts[0].succeed()
		time.Sleep(s.Jobs.JobRetention + time.Minute)
		s.start()
		s.expect(id, "failed: h0=unknown")
	})
}

func TestABatchHaltsWhenItsKeyIsRevoked(t *testing.T) {
	run(t, 2, func(t *testing.T, s *site) {
		s.start()
		p := s.key(&apiv1.CreateKeyRequest{})
		id := expect.Must(s.CreateBatch(s.ctx, p, shell(&apiv1.CreateBatchRequest{MaxParallel: "1"}))).GetId()
		s.expect(id, "running: h0=running h1=pending")
		expect.Must(s.Access.RevokeKey(s.ctx, s.owner, &apiv1.RevokeKeyRequest{Id: p.KeyID}))
		s.hosts[0].succeed()
		if b := s.expect(id, "halted: h0=succeeded h1=skipped"); !strings.Contains(b.GetStateReason(), "revoked") || b.GetJobs()[0].GetOrderedBy() != p.Actor() {
			t.Errorf("got %v", b)
		}
	})
}

func TestAnotherJobUnderATargetsKeyIsNotTakenForItsOwn(t *testing.T) {
	run(t, 3, func(_ *testing.T, s *site) {
		id := s.submit(&apiv1.CreateBatchRequest{})
		other := access.ServicePrincipal(s.owner.TenantID, "other", "PING")
		expect.Must(s.Jobs.EnqueueOwned(s.ctx, other, ref{id: "another batch"}.owner(), &apiv1.EnqueueJobRequest{
			ServerId: "h2", Type: "PING", IdempotencyKey: "batch/" + id, Metadata: map[string]string{MetadataKey: id},
		}))
		s.hosts[2].succeed()
		expect.Must(s.Jobs.Enqueue(s.ctx, other, &apiv1.EnqueueJobRequest{ServerId: "h0", Type: "PING", IdempotencyKey: "batch/" + id}))
		expect.Must(s.Jobs.Enqueue(s.ctx, other, &apiv1.EnqueueJobRequest{
			ServerId: "h1", Type: "PING", IdempotencyKey: "batch/" + id, Metadata: map[string]string{MetadataKey: id},
		}))
		s.hosts[0].succeed()
		s.hosts[1].succeed()
		s.start()
		s.expect(id, "failed: h0=failed h1=failed h2=failed")
	})
}

func TestPausingAllHoldsBackOnlyWhatIsRunning(t *testing.T) {
	run(t, 1, func(_ *testing.T, s *site) {
		id, dropped := s.submit(&apiv1.CreateBatchRequest{}), s.submit(&apiv1.CreateBatchRequest{})
		expect.Must(s.CancelBatch(s.ctx, s.owner, &apiv1.CancelBatchRequest{Id: dropped}))
		expect.OK(New(Config{Store: s.Store, Keys: s.Keys}).PauseAll(s.ctx, "restored"))
		s.start()
		s.expect(id, "paused: h0=pending")
		s.expect(dropped, "cancelled: h0=skipped")
	})
}

func TestARetryLeavesOutWhatRanOrMayHave(t *testing.T) {
	run(t, 5, func(t *testing.T, s *site) {
		s.start()
		id := s.submit(&apiv1.CreateBatchRequest{MaxParallel: "4", MaxFailures: "0"})
		s.expect(id, "running: h0=running h1=running h2=running h3=running h4=pending")
		expect.Fault(t, expect.Err(s.RetryBatch(s.ctx, s.owner, &apiv1.RetryBatchRequest{Id: id})), fault.WrongState, "is running")
		s.hosts[0].fail(fault.ExecutionFailed)
		s.hosts[1].fail(fault.OutcomeUnknown)
		for _, h := range s.hosts[2:4] {
			h.begin()
			h.leave()
		}
		time.Sleep(offlineAfter)
		s.hosts[2].connect()
		s.hosts[3].connect()
		s.hosts[3].succeed()
		s.expect(id, "halted: h0=failed h1=unknown h2=silent h3=silent h4=skipped")

		retry := &apiv1.RetryBatchRequest{Id: id, IdempotencyKey: "again"}
		again := s.expect(expect.Must(s.RetryBatch(s.ctx, s.owner, retry)).GetId(), "running: h0=running")
		if repeat := expect.Must(s.RetryBatch(s.ctx, s.owner, retry)); repeat.GetId() != again.GetId() || again.GetRetryOf() != id || len(s.hosts[0].jobs()) != 2 {
			t.Errorf("got %v and %v", again, repeat)
		}
		s.hosts[0].fail(fault.ExecutionFailed)
		s.expect(again.GetId(), "failed: h0=failed")
		wider := &apiv1.RetryBatchRequest{Id: id, IncludeUnknown: true, IncludeSkipped: true}
		s.expect(expect.Must(s.RetryBatch(s.ctx, s.owner, wider)).GetId(), "running: h0=running h1=running h2=running h4=running")
	})
}

func TestAnEndedBatchLeavesNothingAfterItsRetention(t *testing.T) {
	run(t, 1, func(t *testing.T, s *site) {
		s.start()
		id := s.submit(&apiv1.CreateBatchRequest{})
		var last *apiv1.Batch
		ctx, stop := context.WithTimeout(s.ctx, time.Minute)
		defer stop()
		expect.OK(s.WatchBatch(ctx, s.owner, &apiv1.WatchBatchRequest{Id: id}, func(b *apiv1.Batch) error {
			if last = b; b.GetCounts().GetRunning() == 1 {
				s.hosts[0].succeed()
			}
			return nil
		}))
		if last.GetState() != succeeded || len(last.GetJobs()) != 1 {
			t.Errorf("the watch ended with %v", last)
		}
		time.Sleep(s.Jobs.JobRetention - time.Minute)
		s.expect(id, "succeeded: h0=succeeded")
		time.Sleep(2 * time.Minute)
		for _, left := range expect.Must(store.ScanAcross(s.ctx, s.Store, store.Range{Prefix: "batch", Limit: 10})) {
			if left.Key != guardPrefix+s.owner.TenantID { // That record is the tenant's, not the batch's.
				t.Errorf("%s is left", left.Key)
			}
		}
	})
}

func TestAJobsEndReachesItsBatchThroughTheOutbox(t *testing.T) {
	run(t, 1, func(t *testing.T, s *site) {
		s.start()
		id := s.submit(&apiv1.CreateBatchRequest{})
		s.expect(id, "running: h0=running")
		time.Sleep(pollInterval / 2) // The next poll is now further away than the check below.
		if owner := s.hosts[0].jobs()[0].GetOwner(); owner.GetKind() != apiv1.JobOwnerKind_JOB_OWNER_KIND_BATCH || owner.GetId() != id {
			t.Errorf("the job's owner is %v", owner)
		}
		s.hosts[0].succeed()
		time.Sleep(pollInterval / 10)
		synctest.Wait()
		if h := expect.Must(s.find(s.ctx, s.owner, id)); h.state() != succeeded {
			t.Errorf("the batch is %s", h.stateName())
		}
		if left := expect.Must(store.ScanAcross(s.ctx, s.Store, store.Range{Prefix: "outbox/", Limit: 1})); len(left) > 0 {
			t.Errorf("%s was not acknowledged", left[0].Key)
		}
	})
}

func TestJobsThatV010MadeOrWithdrewStillDecideTheirTargets(t *testing.T) {
	run(t, 2, func(_ *testing.T, s *site) {
		s.hosts[1].leave()
		synctest.Wait()
		// Only a service can enqueue a batch's key without an owner, so the batch is a service's too.
		old := access.ServicePrincipal(s.owner.TenantID, "old", "PING")
		id := expect.Must(s.CreateBatch(s.ctx, old, &apiv1.CreateBatchRequest{All: true, Type: "PING"})).GetId()
		expect.Must(s.newDriver(ref{s.owner.TenantID, id}).step(s.ctx))
		for _, name := range []string{"h0", "h1"} {
			expect.Must(s.Jobs.Enqueue(s.ctx, old, &apiv1.EnqueueJobRequest{
				ServerId: name, Type: "PING", IdempotencyKey: "batch/" + id, Metadata: map[string]string{MetadataKey: id},
			}))
		}
		expect.Must(s.Jobs.Cancel(s.ctx, s.owner, &apiv1.CancelJobRequest{Id: s.hosts[1].jobs()[0].GetId()}))
		s.hosts[0].begin()
		time.Sleep(offlineAfter)
		s.start()
		s.expect(id, "running: h0=running h1=offline")
		s.hosts[0].succeed()
		s.expect(id, "failed: h0=succeeded h1=offline")
	})
}

func TestAnOperatorsCancelIsAFailureWhateverItsReasonSays(t *testing.T) {
	run(t, 1, func(_ *testing.T, s *site) {
		s.start()
		id := s.submit(&apiv1.CreateBatchRequest{})
		expect.Must(s.Jobs.Cancel(s.ctx, s.owner, &apiv1.CancelJobRequest{Id: s.hosts[0].jobs()[0].GetId(), Reason: reasons[serverOffline]}))
		s.expect(id, "failed: h0=failed")
	})
}

func TestTheTenantsRateSlowsAWaveAndFailsNothing(t *testing.T) {
	run(t, 3, func(t *testing.T, s *site) {
		expect.Must(s.Access.UpdateTenant(s.ctx, s.owner, &apiv1.UpdateTenantRequest{Name: s.owner.TenantID, EnqueueRate: new(uint32(1))}))
		s.start()
		id := s.submit(&apiv1.CreateBatchRequest{})
		if enqueued := len(s.hosts[0].jobs()) + len(s.hosts[1].jobs()) + len(s.hosts[2].jobs()); enqueued != 1 {
			t.Errorf("%d jobs were enqueued at once", enqueued)
		}
		time.Sleep(3 * pollInterval)
		for _, h := range s.hosts {
			h.succeed()
		}
		s.expect(id, "succeeded: h0=succeeded h1=succeeded h2=succeeded")
	})
}
