package batch

import (
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/waves"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// finishJobs makes each host succeed whose newest job is open.
func (s *site) finishJobs() {
	for _, h := range s.hosts {
		if list := h.jobs(); len(list) > 0 && jobs.Open(list[0].GetState()) {
			h.succeed()
		}
	}
}

func TestATargetCostsNoMoreInALargerBatchAndNoCommitGrows(t *testing.T) {
	const chunk, small, large = 4, 12, 60
	used := map[int]usage{}
	for _, size := range []int{small, large} {
		run(t, size, func(t *testing.T, s *site) {
			s.chunk = chunk
			s.start()
			settle()
			s.db.take()
			id := s.submit(&apiv1.CreateBatchRequest{MaxParallel: "100%", MaxFailures: "0"})
			for _, h := range s.hosts { // A larger batch takes longer, and so is polled more often.
				h.succeed()
				time.Sleep(pollInterval / 2)
			}
			if h := expect.Must(s.find(s.ctx, s.owner, id)); h.state() != succeeded || h.batch().GetWave() != 1 {
				t.Fatalf("the batch is %v", h.batch())
			}
			s.expireEnded()
			expect.OK(s.runCleanup())
			s.expectTargets(0)
			used[size] = s.db.take()
		})
	}
	const othersOfANewBatch = 6
	if got := used[large].largestCommit; got > chunk+othersOfANewBatch {
		t.Errorf("a commit wrote %d records", got)
	}
	for name, count := range map[string]func(usage) int{
		"reads": func(u usage) int { return u.reads }, "records read": func(u usage) int { return u.records },
		"commits": func(u usage) int { return u.commits }, "records written": func(u usage) int { return u.writes },
	} {
		few, many := float64(count(used[small]))/small, float64(count(used[large]))/large
		if many > 1.3*few { // The last polls of a batch read less than a chunk, which favours the small one.
			t.Errorf("a target costs %.1f %s in the large batch, and %.1f in the small one", many, name, few)
		}
	}
}

func TestPollsReadOneChunkEachAndReachEveryRunningTarget(t *testing.T) {
	run(t, 12, func(t *testing.T, s *site) {
		s.chunk = 2
		d := s.newDriver(ref{s.owner.TenantID, s.submit(&apiv1.CreateBatchRequest{})})
		for range 7 {
			expect.Must(d.step(s.ctx))
		}
		s.hosts[9].succeed() // This driver gets no hints, and h9 is its last target.
		var h header
		for range 6 {
			settle()
			s.db.take()
			d.pollDue = true
			h = expect.Must(d.step(s.ctx))
			// A poll reads the batch, and each target with its agent and its job. An outcome takes two more reads.
			if got := s.db.take().records; got > 1+3*s.chunk+2 {
				t.Errorf("a poll read %d records", got)
			}
		}
		if h.counts().GetSucceeded() != 1 {
			t.Errorf("the counts are %v", h.counts())
		}
	})
}

func TestAPageReadsItsJobsTogether(t *testing.T) {
	run(t, 40, func(t *testing.T, s *site) {
		s.start()
		id := s.submit(&apiv1.CreateBatchRequest{})
		time.Sleep(pollInterval / 2)
		s.db.take()
		b := expect.Must(s.GetBatch(s.ctx, s.owner, &apiv1.GetBatchRequest{Id: id}))
		if reads := s.db.take().reads; len(b.GetJobs()) != len(s.hosts) || reads > 2+store.Partitions {
			t.Errorf("%d jobs took %d reads", len(b.GetJobs()), reads)
		}
	})
}

func TestAPageLeavesOutTheJobOfAServerThatTheKeyNoLongerSees(t *testing.T) {
	run(t, 2, func(t *testing.T, s *site) {
		s.start()
		b := s.expect(s.submit(&apiv1.CreateBatchRequest{}), "running: h0=running h1=running")
		ids := []string{b.GetJobs()[0].GetId(), b.GetJobs()[1].GetId()}
		var seen []bool
		for job, err := range s.Jobs.GetEach(s.ctx, s.key(&apiv1.CreateKeyRequest{Selector: "name=h1"}), ids) {
			seen = append(seen, expect.Must(job, err) != nil)
		}
		if len(seen) != 2 || seen[0] || !seen[1] {
			t.Errorf("the key sees %v", seen)
		}
	})
}

func TestOfflineHostsInALaterChunkKeepTheWholeWaveFromStarting(t *testing.T) {
	run(t, 4, func(_ *testing.T, s *site) {
		s.chunk = 2
		s.enrol()
		s.start()
		id := s.submit(&apiv1.CreateBatchRequest{MaxParallel: "100%", MaxFailures: "0"})
		s.expect(id, "halted: h0=skipped h1=skipped h2=skipped h3=skipped h4=offline")
	})
}

// startSlowly starts a wave of three chunks, of which the tenant's rate lets only the first job be enqueued.
func (s *site) startSlowly(req *apiv1.CreateBatchRequest) string {
	s.chunk = 2
	slow := &apiv1.UpdateTenantRequest{Name: s.owner.TenantID, EnqueueRate: new(uint32(1))}
	expect.Must(s.Access.UpdateTenant(s.ctx, s.owner, slow))
	s.start()
	req.MaxParallel = "100%"
	id := s.submit(req)
	settle()
	return id
}

func TestACancelSkipsTheChunksThatHaveNotStarted(t *testing.T) {
	run(t, 5, func(_ *testing.T, s *site) {
		id := s.startSlowly(&apiv1.CreateBatchRequest{})
		expect.Must(s.CancelBatch(s.ctx, s.owner, &apiv1.CancelBatchRequest{Id: id}))
		s.expect(id, "cancelled: h0=cancelled h1=cancelled h2=skipped h3=skipped h4=skipped")
	})
}

func TestACancelReachesEveryRunningChunkWithoutAPoll(t *testing.T) {
	run(t, 5, func(t *testing.T, s *site) {
		s.chunk = 2
		s.start()
		id := s.submit(&apiv1.CreateBatchRequest{})
		settle()
		expect.Must(s.CancelBatch(s.ctx, s.owner, &apiv1.CancelBatchRequest{Id: id}))
		time.Sleep(pollInterval / 10)
		if h := expect.Must(s.find(s.ctx, s.owner, id)); h.counts().GetCancelled() != 5 {
			t.Errorf("the counts are %v", h.counts())
		}
	})
}

func TestASpentBudgetSkipsTheChunksThatHaveNotStarted(t *testing.T) {
	run(t, 5, func(_ *testing.T, s *site) {
		id := s.startSlowly(&apiv1.CreateBatchRequest{MaxFailures: "0"})
		first := s.hosts[0]
		if len(first.jobs()) == 0 {
			first = s.hosts[1]
		}
		first.fail(fault.ExecutionFailed)
		time.Sleep(2 * pollInterval)
		for _, h := range s.hosts[:2] {
			if h != first {
				h.fail(fault.ExecutionFailed)
			}
		}
		s.expect(id, "halted: h0=failed h1=failed h2=skipped h3=skipped h4=skipped")
	})
}

func TestAPauseHoldsBackTheRestOfAWaveForLongerThanJobsAreKept(t *testing.T) {
	run(t, 3, func(_ *testing.T, s *site) {
		id := s.startSlowly(&apiv1.CreateBatchRequest{})
		expect.Must(s.PauseBatch(s.ctx, s.owner, &apiv1.PauseBatchRequest{Id: id}))
		s.expect(id, "paused: h0=running h1=running h2=pending")
		s.finishJobs()
		time.Sleep(s.Jobs.JobRetention + time.Minute)
		expect.Must(s.ResumeBatch(s.ctx, s.owner, &apiv1.ResumeBatchRequest{Id: id}))
		s.expect(id, "running: h0=succeeded h1=succeeded h2=running")
	})
}

func TestTheLargestBatchIsOneWaveUnlessOnlyABudgetIsGiven(t *testing.T) {
	for _, c := range []struct {
		parallel, budget string
		want             int
	}{{"", "", waves.WaveTargets}, {"100%", "1", BatchTargets}, {"5000", "", 5000}, {"", "1", waves.WaveTargets}} {
		d := &draft{
			parallel: expect.Must(waves.ParseAmount(c.parallel)), budget: expect.Must(waves.ParseAmount(c.budget)),
		}
		if got := d.plan(BatchTargets).Parallel; got != c.want {
			t.Errorf("%+v gives waves of %d", c, got)
		}
	}
}

func TestTheLargestBatchIsPreviewedOrRefusedWithTheLimit(t *testing.T) {
	chosen := newSelection(&draft{})
	fill := func(nameBytes int) {
		one := candidate{serverID: uuid.NewString(), name: strings.Repeat("n", nameBytes), state: 1, connected: true}
		chosen.candidates = nil
		for range BatchTargets {
			chosen.candidates = append(chosen.candidates, one)
		}
	}
	fill(100)
	expect.Must(chosen.preview())
	fill(wirelimit.NameBytes)
	expect.Fault(t, expect.Err(chosen.preview()), fault.InvalidArgs, "15 MiB")
	expect.Fault(t, chosen.add(&recordv1.Agent{Agent: &apiv1.Agent{}}), fault.InvalidArgs, "more than 100000 agents")
}
