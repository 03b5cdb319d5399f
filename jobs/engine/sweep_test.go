package engine

import (
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func TestAJobThatWaitsTooLongExpiresAndNeverStarts(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		defer h.runInBackground()()
		req := h.shell()
		req.ExpiresSec = 3
		sent, queued := h.enqueue(req), h.enqueue(req)
		time.Sleep(2 * time.Second)
		h.wantState(lifecycle.Queued, queued)
		time.Sleep(2500 * time.Millisecond)
		h.wantState(lifecycle.Expired, sent, queued)
		if h.wantSent(sent); h.start(sent, 1) {
			t.Error("an expired job may start")
		}
	})
}

func TestASilentJobBecomesUnknownUntilItsLateResult(t *testing.T) {
	withHost(t, func(_ *testing.T, h *host) {
		id, next := h.enqueue(h.shell()), h.enqueue(h.shell())
		h.lose(id)
		h.wantSent(id, id, id, id, next) // the agent is asked three more times, and then the lane moves on
		h.pass(2 * DefaultJobRetention)
		h.wantState(lifecycle.Unknown, id)
		h.succeed(id)
		h.wantState(lifecycle.Succeeded, id)
	})
}

func TestOutputIsDroppedFirstAndThenTheWholeJob(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		req := h.shell()
		req.Metadata = map[string]string{"ticket": "42"}
		id := h.enqueue(req)
		h.finish("done")
		h.pass(DefaultOutputRetention - time.Second)
		if result := h.job(id).GetResult(); result.GetOutput() != "done" {
			t.Errorf("within its retention the result is %v", result)
		}
		h.pass(2 * time.Second)
		if result := h.job(id).GetResult(); result.GetOutput() != "" || !result.GetOutputExpired() {
			t.Errorf("past its retention the result is %v", result)
		}
		h.pass(DefaultJobRetention - DefaultOutputRetention)
		expect.Fault(t, expect.Err(h.Get(t.Context(), operator, id)), fault.NotFound, "retention")
		h.wantNothingStored()
	})
}

func (h *host) revoke() {
	must(h.Fleet.Revoke(h.t.Context(), Caller(operator), &apiv1.RevokeAgentRequest{Name: h.identity.ServerID}))
}

// reinstall gives the server a new agent.
func (h *host) reinstall() {
	h.identity.AgentID = uuid.NewString()
	must(0, h.Fleet.Register(h.t.Context(), fleet.Registration{Identity: h.identity, Name: "web", Replace: true}))
}

func TestRevokingAnAgentEndsItsOpenJobs(t *testing.T) {
	withHost(t, func(_ *testing.T, h *host) {
		running := h.enqueue(h.shell())
		h.start(running, 1)
		var queued []string
		for range jobsPerCommit + 1 {
			queued = append(queued, h.enqueue(h.shell()))
		}
		h.revoke()
		h.pass(0)
		h.wantState(lifecycle.Unknown, running)
		h.wantState(lifecycle.Cancelled, queued...)
	})
}

func TestAnyCallSeesThatTheAgentIsRevokedBeforeTheSweeperDoes(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		req := h.shell()
		req.IdempotencyKey = "once"
		running, queued := h.enqueue(h.shell()), h.enqueue(req)
		h.start(running, 1)
		h.revoke()
		if got := h.cancel(running).GetState(); got != lifecycle.Unknown {
			t.Errorf("a cancel found the job %s", got)
		}
		h.enqueue(req)
		h.wantState(lifecycle.Cancelled, queued)
	})
}

func TestANewAgentGetsItsPredecessorsJobsOnlyWhenTheyAreReleased(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		running, queued := h.enqueue(h.shell()), h.enqueue(h.shell())
		h.start(running, 1)
		h.wantSent(running)
		h.reinstall()
		h.connect()
		h.succeed(running) // the new agent cannot speak for the old one
		h.wantSent()
		h.wantState(lifecycle.Unknown, running)
		must(h.Release(t.Context(), operator, &apiv1.ReleaseJobRequest{Id: queued}))
		h.wantSent(queued)
	})
}

func TestARestoredJobIsSentOnlyIfTheJournalShowsThatItNeverRan(t *testing.T) {
	withService(t, func(t *testing.T, s *Service) {
		h := enrol(t, s, "web")
		ran, neverRan := h.enqueue(h.shell()), h.enqueue(h.shell())
		if n := must(s.MarkRestored(t.Context(), time.Now(), false)); n != 2 {
			t.Errorf("%d jobs were marked", n)
		}
		h.journal = map[string]bool{ran: true}
		h.connect()
		h.wantState(lifecycle.Running, ran)
		h.wantSent(ran) // so that the agent answers from its journal
		h.succeed(ran)
		h.wantSent(neverRan)
	})
}

func TestARestoredJobIsUnknownIfTheJournalIsNewerThanTheBackup(t *testing.T) {
	withService(t, func(t *testing.T, s *Service) {
		h := enrol(t, s, "web")
		id := h.enqueue(h.shell())
		must(s.MarkRestored(t.Context(), time.Now().Add(-time.Hour), false))
		h.connect()
		h.wantSent()
		h.wantState(lifecycle.Unknown, id)
	})
}
