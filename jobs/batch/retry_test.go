package batch

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func (s *site) retry(req *apiv1.RetryBatchRequest) string {
	return expect.Must(s.RetryBatch(s.ctx, s.owner, req)).GetId()
}

func (s *site) expectNoRetry(req *apiv1.RetryBatchRequest, words string) {
	s.t.Helper()
	expect.Fault(s.t, expect.Err(s.RetryBatch(s.ctx, s.owner, req)), fault.WrongState, words)
}

// endJobs ends each host's newest job by a letter: s succeeds, f fails, u is unknown, and - leaves it alone.
func (s *site) endJobs(letters string) {
	time.Sleep(2 * pollInterval)
	for i, letter := range letters {
		switch letter {
		case 's':
			s.hosts[i].succeed()
		case 'f':
			s.hosts[i].fail(fault.ExecutionFailed)
		case 'u':
			s.hosts[i].fail(fault.OutcomeUnknown)
		}
	}
	time.Sleep(2 * pollInterval)
}

// unlink makes every stored batch look as if v0.1.0 had stored it. edit may change a batch further.
func (s *site) unlink(edit func(header)) {
	expect.OK(store.Update(s.ctx, s.Store, store.PartitionOf(s.owner.TenantID), func(tx *store.Txn) error {
		for _, r := range s.stored("batch/") {
			h := expect.Must(s.loadIn(s.ctx, tx, refOfKey(r.Key)))
			h.record.FirstId, h.batch().RetriedBy = "", ""
			edit(h)
			expect.OK(macrecord.Save(s.Keys, tx, h.key(), h.record))
		}
		return nil
	}))
}

func TestASecondRetryRunsNothingThatTheFirstFinished(t *testing.T) {
	run(t, 3, func(t *testing.T, s *site) {
		s.start()
		first := s.submit(&apiv1.CreateBatchRequest{})
		s.endJobs("sff")
		keyed := &apiv1.RetryBatchRequest{Id: first, IdempotencyKey: "again"}
		second := s.retry(keyed)
		s.endJobs("-sf")
		third := s.retry(&apiv1.RetryBatchRequest{Id: first})
		s.expect(third, "running: h2=running")
		for _, id := range []string{first, second, third} {
			s.expectNoRetry(&apiv1.RetryBatchRequest{Id: id}, "is running")
		}
		if repeat := s.retry(keyed); repeat != second {
			t.Errorf("the same key gave %s, and then %s", second, repeat)
		}
		s.endJobs("--s")
		ids := []string{"", first, second, third, ""}
		for i := 1; i <= 3; i++ {
			s.expectNoRetry(&apiv1.RetryBatchRequest{Id: ids[i], IncludeUnknown: true, IncludeSkipped: true}, "no target")
			b := expect.Must(s.GetBatch(s.ctx, s.owner, &apiv1.GetBatchRequest{Id: ids[i]}))
			if b.GetRetryOf() != ids[i-1] || b.GetRetriedBy() != ids[i+1] {
				t.Errorf("batch %d of %q retries %q, and is retried by %q", i, ids, b.GetRetryOf(), b.GetRetriedBy())
			}
		}
	})
}

func TestARetryConsidersTheServersThatAnEarlierRetryLeftOut(t *testing.T) {
	run(t, 4, func(t *testing.T, s *site) {
		s.start()
		first := s.submit(&apiv1.CreateBatchRequest{MaxParallel: "3", MaxFailures: "0"})
		s.endJobs("fuu")
		second := s.retry(&apiv1.RetryBatchRequest{Id: first})
		s.endJobs("s")
		preview := expect.Must(s.PreviewRetry(s.ctx, s.owner, &apiv1.PreviewRetryRequest{Id: first}))
		leftOut := &apiv1.BatchCounts{Total: 4, Succeeded: 1, Unknown: 2, Skipped: 1}
		if len(preview.GetPreview().GetTargets()) > 0 || !proto.Equal(preview.GetLeftOut(), leftOut) || preview.GetLatestId() != second {
			t.Errorf("the preview is %v", preview)
		}
		expect.Must(s.Jobs.Resolve(s.ctx, s.owner, &apiv1.ResolveJobRequest{Id: s.hosts[1].jobs()[0].GetId(), State: lifecycle.Failed}))
		preview = expect.Must(s.PreviewRetry(s.ctx, s.owner, &apiv1.PreviewRetryRequest{Id: second, IncludeSkipped: true}))
		if targets := preview.GetPreview().GetTargets(); len(targets) != 2 || targets[0].GetName() != "h1" || targets[1].GetName() != "h3" {
			t.Errorf("the preview is %v", preview)
		}
		s.expect(s.retry(&apiv1.RetryBatchRequest{Id: second, IncludeSkipped: true}), "running: h1=running h3=running")
	})
}

func TestARetryThatNeverStartedDoesNotHideWhatAnEarlierJobMayHaveDone(t *testing.T) {
	run(t, 1, func(t *testing.T, s *site) {
		s.start()
		first := s.submit(&apiv1.CreateBatchRequest{})
		s.endJobs("u")
		s.hosts[0].leave()
		time.Sleep(offlineAfter)
		second := s.expect(s.retry(&apiv1.RetryBatchRequest{Id: first, IncludeUnknown: true}), "failed: h0=offline").GetId()
		s.expectNoRetry(&apiv1.RetryBatchRequest{Id: second}, "include_unknown adds the 1 server")
		s.hosts[0].connect()
		s.hosts[0].succeed()
		s.expectNoRetry(&apiv1.RetryBatchRequest{Id: second, IncludeUnknown: true}, "no target")
	})
}

func TestOfTwoRetriesAtOnceOnlyOneIsStored(t *testing.T) {
	for commits := range 2 {
		run(t, 3, func(t *testing.T, s *site) {
			s.chunk = 2
			first := s.submit(&apiv1.CreateBatchRequest{})
			expect.Must(s.CancelBatch(s.ctx, s.owner, &apiv1.CancelBatchRequest{Id: first}))
			req := &apiv1.RetryBatchRequest{Id: first, IncludeSkipped: true}
			otherGateway := New(s.Config)
			s.interrupt(commits, func() { expect.Must(otherGateway.RetryBatch(s.ctx, s.owner, req)) })
			s.expectNoRetry(req, "has just retried")
			expect.OK(s.runCleanup())
			s.expectTargets(6)
		})
	}
}

func TestACrashDuringARetryLeavesTheChainAsItWas(t *testing.T) {
	run(t, 3, func(t *testing.T, s *site) {
		s.chunk = 2
		first := s.submit(&apiv1.CreateBatchRequest{})
		expect.Must(s.CancelBatch(s.ctx, s.owner, &apiv1.CancelBatchRequest{Id: first}))
		req := &apiv1.RetryBatchRequest{Id: first, IncludeSkipped: true, IdempotencyKey: "k"}
		for commits := range 2 {
			s.crashAfter(commits)
			expect.Fault(t, expect.Err(s.RetryBatch(s.ctx, s.owner, req)), fault.Unavailable, "crashed")
		}
		s.restart()
		var repeat string
		s.interrupt(1, func() { repeat = s.retry(req) })
		if id := s.retry(req); id != repeat {
			t.Errorf("one key gave %s and %s at once", id, repeat)
		}
	})
}

func TestAChainIsKeptAndDroppedAsAWhole(t *testing.T) {
	run(t, 2, func(t *testing.T, s *site) {
		s.start()
		first := s.submit(&apiv1.CreateBatchRequest{MaxParallel: "1", MaxFailures: "0"})
		s.endJobs("f")
		time.Sleep(s.Jobs.JobRetention / 2)
		second := s.retry(&apiv1.RetryBatchRequest{Id: first})
		s.endJobs("s")
		time.Sleep(s.Jobs.JobRetention * 3 / 4)
		s.expect(s.retry(&apiv1.RetryBatchRequest{Id: second, IncludeSkipped: true}), "running: h1=running")
		s.endJobs("-s")
		time.Sleep(s.Jobs.JobRetention + 2*sweepInterval)
		if left := s.stored("batch"); len(left) != 1 { // The tenant's guard stays.
			t.Errorf("these records are left: %v", left)
		}
	})
}

func TestTheRetriesThatV010MadeOfOneBatchCountAsOneChain(t *testing.T) {
	for _, dropFirst := range []bool{false, true} {
		run(t, 3, func(t *testing.T, s *site) {
			s.start()
			first := s.submit(&apiv1.CreateBatchRequest{})
			s.endJobs("fff")
			second := s.submit(&apiv1.CreateBatchRequest{Selector: "name in (h0,h2)"})
			s.endJobs("s-f")
			third := s.submit(&apiv1.CreateBatchRequest{Selector: "name=h1"})
			s.endJobs("-s")
			if dropFirst {
				s.expireEnded()
			}
			s.unlink(func(h header) {
				if h.id != first {
					h.batch().RetryOf = first
				}
			})
			s.expect(s.retry(&apiv1.RetryBatchRequest{Id: third}), "running: h2=running")
			if next := expect.Must(s.find(s.ctx, s.owner, second)).batch().GetRetriedBy(); next != third {
				t.Errorf("the second batch is retried by %q", next)
			}
		})
	}
}

func TestAnOldChainIsLinkedWithoutARetryButNotToANewerBatchWithItsFirstID(t *testing.T) {
	run(t, 1, func(t *testing.T, s *site) {
		var ids []string
		for range 3 {
			ids = append(ids, s.submit(&apiv1.CreateBatchRequest{}))
			time.Sleep(time.Second)
		}
		retryOf := map[string]string{ids[0]: ids[2], ids[1]: ids[0]}
		s.unlink(func(h header) { h.batch().RetryOf = retryOf[h.id] })
		expect.OK(s.runCleanup())
		for i, want := range []string{ids[1], "", ""} {
			if next := expect.Must(s.find(s.ctx, s.owner, ids[i])).batch().GetRetriedBy(); next != want {
				t.Errorf("batch %d of %q is retried by %q", i, ids, next)
			}
		}
	})
}

func TestARetryIsRefusedIfABatchOfItsChainIsLostOrTheChainIsTooLong(t *testing.T) {
	run(t, 1, func(t *testing.T, s *site) {
		first := s.submit(&apiv1.CreateBatchRequest{})
		req, last := &apiv1.RetryBatchRequest{Id: first, IncludeSkipped: true}, first
		for i := 1; ; i++ {
			expect.Must(s.CancelBatch(s.ctx, s.owner, &apiv1.CancelBatchRequest{Id: last}))
			if i == ChainBatches {
				break
			}
			last = s.retry(req)
		}
		expect.Fault(t, expect.Err(s.RetryBatch(s.ctx, s.owner, req)), fault.LimitExceeded, "create a new batch")
		at := ref{s.owner.TenantID, last}
		expect.OK(store.Update(s.ctx, s.Store, at.partition(), func(tx *store.Txn) error {
			tx.Delete(at.key())
			return nil
		}))
		s.expectNoRetry(req, "cannot tell")
	})
}

// The model is each host's own memory of how its last command ended.
func TestRandomRetriesRunOnlyWhatTheHostsStillNeed(t *testing.T) {
	for seed := range uint64(8) {
		run(t, 6, func(t *testing.T, s *site) {
			random := rand.New(rand.NewPCG(seed, 17))
			s.start()
			ids := []string{s.submit(&apiv1.CreateBatchRequest{})}
			last, due := []byte("------"), []bool{true, true, true, true, true, true}
			for range 6 {
				summary, letters := "running:", []byte("------")
				for i := range due {
					if due[i] {
						summary += fmt.Sprintf(" h%d=running", i)
						letters[i] = "sffuu"[random.IntN(5)]
						last[i] = letters[i]
					}
				}
				s.expect(ids[len(ids)-1], summary)
				s.endJobs(string(letters))
				if late := random.IntN(len(last)); last[late] == 'u' {
					s.hosts[late].succeed()
					last[late] = 's'
				}
				req := &apiv1.RetryBatchRequest{Id: ids[random.IntN(len(ids))], IncludeUnknown: random.IntN(2) == 0}
				for i := range due {
					due[i] = last[i] == 'f' || last[i] == 'u' && req.GetIncludeUnknown()
				}
				if !strings.Contains(fmt.Sprint(due), "true") {
					s.expectNoRetry(req, "no target")
					return
				}
				ids = append(ids, s.retry(req))
			}
		})
	}
}

func TestAContradictedJobMayHaveRunUntilSomebodyReviewsIt(t *testing.T) {
	run(t, 2, func(t *testing.T, s *site) {
		resolve := func(host int, state apiv1.JobState) {
			job := expect.Must(s.Jobs.Get(s.ctx, s.owner, s.hosts[host].jobs()[0].GetId()))
			expect.Must(s.Jobs.Resolve(s.ctx, s.owner, &apiv1.ResolveJobRequest{Id: job.GetId(), State: state, Review: job.GetContradicted()}))
		}
		s.start()
		id := s.submit(&apiv1.CreateBatchRequest{})
		s.endJobs("uu")
		resolve(0, lifecycle.Failed)
		resolve(1, lifecycle.Succeeded)
		s.endJobs("sf")
		s.expectNoRetry(&apiv1.RetryBatchRequest{Id: id}, "include_unknown adds the 1 server")
		wide := expect.Must(s.PreviewRetry(s.ctx, s.owner, &apiv1.PreviewRetryRequest{Id: id, IncludeUnknown: true})).GetPreview()
		if len(wide.GetTargets()) != 1 || wide.GetTargets()[0].GetName() != "h1" {
			t.Errorf("the retry would run on %v, and h0 has reported a success", wide.GetTargets())
		}
		resolve(0, lifecycle.Succeeded)
		resolve(1, lifecycle.Failed)
		s.expect(s.retry(&apiv1.RetryBatchRequest{Id: id}), "running: h1=running")
	})
}

func TestATargetWhoseJobIsContradictedBeforeItsBatchLooksIsUnknown(t *testing.T) {
	run(t, 1, func(t *testing.T, s *site) {
		id := s.submit(&apiv1.CreateBatchRequest{})
		d := s.newDriver(ref{s.owner.TenantID, id})
		for range 2 {
			expect.Must(d.step(s.ctx))
		}
		s.endJobs("u")
		expect.Must(s.Jobs.Resolve(s.ctx, s.owner, &apiv1.ResolveJobRequest{Id: s.hosts[0].jobs()[0].GetId(), State: lifecycle.Succeeded}))
		s.endJobs("f")
		s.start()
		s.expect(id, "failed: h0=unknown")
	})
}

func TestARetryWithAnotherPlanGetsPastAnOfflineServer(t *testing.T) {
	for _, change := range []*apiv1.PreviewRetryRequest{{IgnoreUnreachable: new(true)}, {MaxFailures: "1"}} {
		run(t, 0, func(t *testing.T, s *site) {
			s.enrol()
			s.enrol().connect()
			s.start()
			first := s.submit(&apiv1.CreateBatchRequest{Canary: "2", MaxParallel: "3", MaxFailures: "0"})
			s.expect(first, "halted: h1=skipped h0=offline")
			change.Id, change.IncludeSkipped = first, true
			same := expect.Must(s.PreviewRetry(s.ctx, s.owner, &apiv1.PreviewRetryRequest{Id: first, IncludeSkipped: true})).GetPreview()
			changed := expect.Must(s.PreviewRetry(s.ctx, s.owner, change)).GetPreview()
			if same.GetPlan().GetRequestedMaxFailures() != "0" || changed.GetWouldHalt() || changed.GetPlan().GetCanary() != 1 ||
				changed.GetPlan().GetIgnoreUnreachable() != change.GetIgnoreUnreachable() {
				t.Errorf("the preview is %v, and with %v it is %v", same, change, changed)
			}
			req := &apiv1.RetryBatchRequest{
				Id: first, IdempotencyKey: "k", IncludeSkipped: true,
				IgnoreUnreachable: change.IgnoreUnreachable, MaxFailures: change.GetMaxFailures(),
			}
			second := s.retry(req)
			s.endJobs("-s")
			s.expect(second, "failed: h1=succeeded h0=offline")
			if s.retry(req) != second {
				t.Error("a repeat made another batch")
			}
			req.IgnoreUnreachable, req.MaxFailures = nil, ""
			expect.Fault(t, expect.Err(s.RetryBatch(s.ctx, s.owner, req)), fault.Conflict, second)
			req.MaxFailures = "many"
			expect.Fault(t, expect.Err(s.RetryBatch(s.ctx, s.owner, req)), fault.InvalidArgs, "max_failures")
		})
	}
}
