package lifecycle

import (
	"encoding/hex"
	"strconv"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs"
)

// maxOverdue is how often a connected agent is asked about a command that is past
// its timeout, before the gateway stops waiting.
const maxOverdue = 3

// Enqueue begins a job.
type Enqueue struct{ OrderHash []byte }

func (e Enqueue) apply(s *step) {
	s.job.State = Queued
	s.job.CreatedAt = timestamppb.New(s.now)
	s.log(audit.JobEnqueued, "by "+s.job.GetOrderedBy(), map[string]string{
		"type": s.job.GetType(), "idempotency_key": s.job.GetIdempotencyKey(),
		audit.OrderHash: hex.EncodeToString(e.OrderHash),
	})
}

// Dispatch hands a job that is Ready to the agent.
type Dispatch struct{ CmdID string }

func (e Dispatch) apply(s *step) {
	if Ready(s.record) && !s.expire() {
		s.job.State = Dispatched
		s.attempt(e.CmdID, s.timeout()+s.Grace)
	}
}

func (s *step) attempt(cmdID string, timeout time.Duration) {
	s.record.CmdId = cmdID
	s.job.Attempts++
	s.setDeadline(timeout)
	n := strconv.FormatUint(uint64(s.job.GetAttempts()), 10)
	s.log(audit.JobDispatched, "attempt "+n, map[string]string{"cmd_id": cmdID, "attempt": n})
}

// expire ends a job that is past its expiry, and reports whether it did. Such a job gets no start.
func (s *step) expire() bool {
	if !s.passed(s.job.GetExpiresAt()) {
		return false
	}
	reason := fault.New(fault.Expired,
		"the job waited until its expiry and never started; enqueue it again under a new key")
	if s.record.GetAwaitedEnrolment() != nil {
		reason = fault.New(fault.Expired, "its server had not enrolled when the job expired; enqueue it again under a new key")
	}
	if last := s.job.GetError(); last != nil {
		reason = reason.With("last_refusal", last.GetMessage())
	}
	s.Stop = jobs.Active(s.job.GetState())
	s.end(Expired, audit.JobExpired, reason)
	return true
}

// Timer says that time has passed. It may come before anything is due.
type Timer struct {
	// Connected says that the agent can be asked. Gone says that it has been disconnected for too
	// long to wait for. Neither is set while the agent may only be reconnecting.
	Connected, Gone bool
	// External says that the agent has no journal, so a second request could run the command twice.
	External bool
	// CmdID is for a new attempt, if there is one.
	CmdID string
}

func (e Timer) apply(s *step) {
	state, overdue := s.job.GetState(), s.passed(s.record.GetDeadline())
	switch {
	case state == Unknown && s.job.GetKeptUntil() == nil:
		// v0.1.0 promised to keep the job until it was settled, so its time starts only now.
		s.keepUnsettled()
		s.Changed = true
	case !jobs.Open(state):
	case s.record.GetDoubt() != nil:
		if s.passed(s.record.GetDoubt().GetUntil()) {
			s.giveUp("the job comes from a backup, and the agent has not come back to say whether it ran")
		}
	case state != Running && s.expire():
	case state == Queued:
		if s.passed(s.record.GetNotBefore()) {
			s.record.NotBefore = nil
			s.Changed = true
		}
	case !overdue:
	case e.External && state == Running:
		s.giveUp("the command is past its timeout, and the agent has not said how it ended")
	case state != Running && e.Connected:
		s.attempt(e.CmdID, s.timeout()+s.Grace)
	case state != Running:
		s.requeue("the agent disconnected before it started the command", 0)
	case e.Gone:
		s.giveUp("the command is past its timeout, and the agent is offline")
	case !e.Connected:
		s.setDeadline(s.Grace)
		s.Changed = true
	case s.record.GetOverdue() < maxOverdue:
		// The agent answers a known key from its journal, so this repairs a lost
		// message and never runs the command again.
		s.record.Overdue++
		s.attempt(e.CmdID, s.Grace)
	default:
		s.Stop = true
		s.giveUp("the command is past its timeout, and the agent does not report its end")
	}
}

func (s *step) requeue(reason string, pause time.Duration) {
	s.job.State = Queued
	s.job.StartedAt = nil
	s.record.Deadline = nil
	if pause > 0 {
		s.record.NotBefore = timestamppb.New(s.now.Add(pause))
	}
	s.log(audit.JobRequeued, reason, map[string]string{"reason": reason})
}

// giveUp stops trying to learn a job's outcome, which makes the job unknown. A read-only job
// fails instead, because nothing depends on whether it ran.
func (s *step) giveUp(why string) {
	if s.record.GetReadOnly() {
		s.end(Failed, audit.JobTimedOut, fault.Retry(fault.Timeout, "%s", why))
		return
	}
	s.end(Unknown, audit.JobUnknown, fault.New(fault.OutcomeUnknown,
		"%s. It may have run: a late result settles it, or look at the host and resolve the job", why))
}

// Drop says that the job is past its retention, and is being deleted. That is logged for a job that is
// unknown or needs a review, because nothing can settle the job afterwards.
type Drop struct{}

func (Drop) apply(s *step) {
	if unsettled(s.job) {
		s.log(audit.JobDropped, "", map[string]string{
			"type": s.job.GetType(), "idempotency_key": s.job.GetIdempotencyKey(),
		})
	}
}

// AgentGone says that the job's agent will never connect again.
type AgentGone struct {
	// Replaced says that the server has a new agent, which could take the job.
	Replaced bool
}

func (e AgentGone) apply(s *step) {
	switch {
	case !jobs.Open(s.job.GetState()):
	case s.mayHaveStarted():
		s.giveUp("the agent was revoked or replaced before it said how the command ended")
	case e.Replaced:
		// Only a read-only job can be in doubt here. The new agent's journal cannot answer for it,
		// and the doubt would keep every other job from being sent.
		if s.record.GetDoubt() != nil {
			s.record.Doubt = nil
			s.Changed = true
		}
		s.hold("it was enqueued before the host was reinstalled")
	default:
		s.end(Cancelled, audit.JobCancelled, fault.New(fault.Cancelled, "the agent was revoked before the job started"))
	}
}

func (s *step) hold(reason string) {
	if s.job.GetHoldReason() == "" {
		s.job.State = Queued
		s.job.HoldReason = reason
		s.record.Deadline = nil
		s.log(audit.JobHeld, reason, map[string]string{"reason": reason})
	}
}

// Undeliverable says that the gateway cannot make a request from the job's record.
type Undeliverable struct{ Reason *fault.Error }

func (e Undeliverable) apply(s *step) {
	switch {
	case !jobs.Open(s.job.GetState()):
	case s.mayHaveStarted():
		s.giveUp(e.Reason.Message)
	default:
		s.end(Rejected, audit.JobCancelled, e.Reason)
	}
}

// Restore says that the job comes from a backup, and may have run since. A job that
// was already running is left alone, because its start is recorded and it can get no other.
type Restore struct {
	BackupAt time.Time
	// StartTimeout is how long the agent has to come back and answer.
	StartTimeout time.Duration
	// Hold keeps the job for an operator's decision, even if it never ran.
	Hold bool
}

func (e Restore) apply(s *step) {
	if state := s.job.GetState(); !jobs.Open(state) || state == Running {
		return
	}
	if s.record.GetDoubt() == nil {
		s.record.Doubt = &recordv1.Doubt{Since: timestamppb.New(e.BackupAt)}
	}
	s.record.Doubt.Until = timestamppb.New(s.now.Add(e.StartTimeout))
	s.requeue("restored from a backup; the agent's journal is asked first", 0)
	if e.Hold {
		s.hold("it was restored from a backup, and the restore asked for a hold")
	}
}
