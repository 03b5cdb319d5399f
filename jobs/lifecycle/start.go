package lifecycle

import (
	"bytes"
	"cmp"
	"encoding/hex"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/backoff"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/jobs"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

const (
	startIDBytes = 16
	// unrecordedStart is the ID of a start that the agent has reported and the store has lost.
	// No agent can ask for this ID, because it has the wrong length.
	unrecordedStart = "unrecorded"
)

// refusalBackoff is the wait before the next attempt, after a retryable refusal.
var refusalBackoff = backoff.Policy{First: time.Second, Max: 32 * time.Second}

// Ack is the agent's acceptance or refusal of an attempt.
type Ack struct{ *agentv1.CommandAck }

func (e Ack) apply(s *step) {
	if !e.GetAccepted() {
		s.refused(e.CommandAck)
		return
	}
	if s.job.GetState() == Dispatched {
		s.job.State = Accepted
		s.job.Error = nil
		s.log(audit.CommandAck, "", map[string]string{"cmd_id": s.record.GetCmdId(), "accepted": "true"})
	}
	if e.GetStarted() {
		s.seenRunning()
	} else if e.GetStart() != nil {
		StartRequested{e.GetStart()}.apply(s)
	}
}

func (s *step) refused(ack *agentv1.CommandAck) {
	state, reason := s.job.GetState(), agentError(ack.GetError())
	current := jobs.Active(state) && ack.GetCmdId() == s.record.GetCmdId()
	granted := len(s.record.GetStartId()) > 0
	resumed := len(s.record.GetFirstStartId()) > 0
	// An agent hands a start back by naming it in a refusal. That proves that the start was not used.
	handedBack := granted && !resumed && bytes.Equal(ack.GetStart().GetId(), s.record.GetStartId())
	details := map[string]string{
		"cmd_id": ack.GetCmdId(), "accepted": "false", "code": reason.Code.String(), "reason": reason.Message,
	}
	switch {
	case handedBack && s.job.GetResolvedBy() != "" && s.job.GetResult() == nil:
		s.neverStarted(details)
		return
	case jobs.Final(state):
		return
	case handedBack:
		s.record.StartId = nil
		s.job.StartedAt = nil
	case !current:
		return
	case granted:
		// The agent does not remember the granted start, so its refusal does not prove that nothing ran.
		if !reason.Retryable {
			s.giveUp("the command was granted its start, and the agent now refuses it (" + reason.Message + ")")
		}
		return
	}
	switch {
	case s.job.GetCancelRequested():
		s.end(Cancelled, audit.JobCancelled, fault.New(fault.Cancelled, "cancelled before it started"))
	case state == Unknown: // the job's lane has moved on, so the job cannot be queued again
		s.leave(Rejected, fault.Retry(fault.Timeout, "the agent was unreachable until the timeout had passed, "+
			"and never started the command; enqueue it again under a new key"))
		s.log(audit.CommandAck, "never started", details)
	case reason.Retryable:
		s.job.Error = reason.Proto()
		s.log(audit.CommandAck, reason.Message, details)
		s.requeue(reason.Message, refusalBackoff.Delay(int(max(s.job.GetAttempts(), 1))))
	default:
		s.job.StartedAt = nil
		s.leave(Rejected, reason)
		s.log(audit.CommandAck, reason.Message, details)
	}
}

// StartRequested is the agent's request to start a changing command.
type StartRequested struct{ *agentv1.Start }

func (e StartRequested) apply(s *step) {
	s.Decision = &Decision{StartID: e.GetId(), Refusal: s.decide(e.Start)}
}

// decide grants a start and returns nil, or returns the reason for refusing it.
func (s *step) decide(start *agentv1.Start) *fault.Error {
	r, state := s.record, s.job.GetState()
	first := r.GetFirstStartId()
	if len(first) == 0 {
		first = r.GetStartId()
	}
	switch {
	case len(start.GetId()) != startIDBytes || start.GetResume() && len(start.GetReplaces()) != startIDBytes:
		return fault.Field("start", "its IDs must have %d bytes", startIDBytes)
	case state == Queued:
		return fault.Retry(fault.WrongState, "the job is back in the queue, and will be sent again")
	case !jobs.Active(state):
		return fault.New(fault.WrongState, "the job is %s", Word(state))
	case bytes.Equal(start.GetId(), r.GetStartId()):
		return nil // the same grant again
	case start.GetResume():
		if s.job.GetCancelRequested() {
			s.giveUp("a crash of the agent cut the command short, and it was cancelled before it could resume")
			return fault.New(fault.Cancelled, "a cancel came before the command could resume")
		}
		if len(first) == 0 || string(first) == unrecordedStart || bytes.Equal(first, start.GetReplaces()) {
			r.FirstStartId = start.GetReplaces()
			s.grant(start, "resumed after a crash of the agent")
			return nil
		}
	case len(r.GetStartId()) == 0:
		if s.expire() {
			return fault.New(fault.Expired, "the job has expired")
		}
		s.grant(start, "")
		return nil
	case len(r.GetFirstStartId()) == 0 && len(start.GetReplaces()) == startIDBytes &&
		bytes.Equal(start.GetReplaces(), r.GetStartId()):
		s.grant(start, "in place of a start that was never used")
		return nil
	}
	s.giveUp("the command was granted its start, and the agent no longer knows of it")
	return fault.New(fault.Conflict, "another start of this job was granted")
}

func (s *step) grant(start *agentv1.Start, note string) {
	s.record.StartId = start.GetId()
	s.run()
	details := map[string]string{"start_id": hex.EncodeToString(start.GetId())}
	if start.GetResume() {
		details["resumed"] = "true"
	}
	s.log(audit.JobStarted, note, details)
}

func (s *step) run() {
	s.job.State = Running
	s.job.Error = nil
	if s.job.GetStartedAt() == nil {
		s.job.StartedAt = timestamppb.New(s.now)
	}
	s.clearWaits()
	s.record.Overdue = 0
	s.record.CmdId = cmp.Or(s.record.GetCmdId(), s.job.GetId())
	s.setDeadline(s.timeout() + s.Grace)
}

// seenRunning marks a job as running because the agent reports that it is. A changing job starts
// only with a grant. So if such a job is not running already, the store has lost that grant.
func (s *step) seenRunning() {
	if state := s.job.GetState(); !jobs.Open(state) || state == Running {
		return
	}
	s.run()
	s.Changed = true
	if !s.record.GetReadOnly() {
		s.record.StartId = []byte(unrecordedStart)
		s.log(audit.JobStarted, "as the agent's journal shows", map[string]string{"start_id": unrecordedStart})
	}
}

// Journal is the answer of the agent's journal about a job that was restored from a backup.
type Journal struct {
	Started bool
	// CompleteSince is the time since which the journal holds every start.
	CompleteSince time.Time
}

func (e Journal) apply(s *step) {
	switch doubt := s.record.GetDoubt(); {
	case doubt == nil:
	case e.Started:
		s.seenRunning()
	case e.CompleteSince.After(doubt.GetSince().AsTime()) && !s.record.GetReadOnly():
		s.giveUp("the job comes from a backup, and the agent's journal does not reach back that far")
	case s.job.GetCancelRequested():
		s.end(Cancelled, audit.JobCancelled, fault.New(fault.Cancelled, "cancelled before it started"))
	default:
		s.record.Doubt = nil
		s.requeue("the agent's journal shows that it never ran", 0)
	}
}

// agentError converts an error from an agent, and cuts it to the limits.
func agentError(p *agentv1.Error) *fault.Error {
	const maxDetails = 32
	e := fault.FromProto(p)
	e.Message = clip(e.Message, wirelimit.MessageBytes)
	details := e.Details
	e.Details = nil
	for key, value := range details {
		if len(e.Details) < maxDetails {
			e = e.With(clip(key, wirelimit.NameBytes), clip(value, wirelimit.MessageBytes))
		}
	}
	return e
}
