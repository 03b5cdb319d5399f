package lifecycle

import (
	"bytes"
	"cmp"
	"encoding/hex"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/jobs"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

const (
	startIDBytes = 16
	// unrecordedStart stands for a start that the agent has shown and the store
	// has lost. No agent can ask for it, as it has the wrong length.
	unrecordedStart = "unrecorded"
	// longestPause caps the wait after a retryable refusal, which doubles from 1 s.
	longestPause = 32 * time.Second
)

// Ack is the agent's acceptance or refusal of an attempt.
type Ack struct{ *agentv1.CommandAck }

func (e Ack) apply(s *step) {
	if !e.GetAccepted() {
		s.refused(e.CommandAck)
		return
	}
	if s.job.GetState() == Dispatched {
		s.job.State, s.job.Error = Accepted, nil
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
	handedBack := granted && bytes.Equal(ack.GetStart().GetId(), s.record.GetStartId()) && len(s.record.GetFirstStartId()) == 0
	switch {
	case jobs.Final(state):
		return
	case handedBack:
		s.record.StartId, s.job.StartedAt = nil, nil
	case !current:
		return
	case granted:
		// Whoever refuses now has no memory of the start, so its word that nothing
		// ran is worth nothing.
		if !reason.Retryable {
			s.lose("the command was granted its start, and the agent now refuses it (" + reason.Message + ")")
		}
		return
	}
	details := map[string]string{"cmd_id": ack.GetCmdId(), "accepted": "false", "code": reason.Code.String(), "reason": reason.Message}
	switch {
	case s.job.GetCancelRequested():
		s.end(Cancelled, audit.JobCancelled, fault.New(fault.Cancelled, "cancelled before it started"))
	case state == Unknown: // its lane has moved on, so it cannot go back
		s.leave(Rejected, fault.Retry(fault.Timeout, "the agent was away until the timeout had passed, and never started the command; enqueue it again under a new key"))
		s.log(audit.CommandAck, "never started", details)
	case reason.Retryable:
		s.job.Error = reason.Proto()
		s.log(audit.CommandAck, reason.Message, details)
		s.requeue(reason.Message, min(time.Second<<min(max(s.job.GetAttempts(), 1)-1, 8), longestPause))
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
			s.lose("a crash of the agent cut the command short, and it was cancelled before it could resume")
			return fault.New(fault.Cancelled, "the job was cancelled")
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
	case len(r.GetFirstStartId()) == 0 && len(start.GetReplaces()) == startIDBytes && bytes.Equal(start.GetReplaces(), r.GetStartId()):
		s.grant(start, "in place of a start that was never used")
		return nil
	}
	s.lose("the command was granted its start, and the agent no longer knows of it")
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
	s.job.State, s.job.Error, s.job.HoldReason = Running, nil, ""
	if s.job.GetStartedAt() == nil {
		s.job.StartedAt = timestamppb.New(s.now)
	}
	r := s.record
	r.NotBefore, r.Doubt, r.Blocked, r.Overdue = nil, nil, false, 0
	r.CmdId = cmp.Or(r.GetCmdId(), s.job.GetId())
	s.wait(s.timeout() + s.Grace)
}

// seenRunning takes the agent's word that the command runs. For a changing job
// that the store does not know to be running, the store has gone back in time.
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

// Journal is the agent's answer about a job that is in doubt.
type Journal struct {
	Started       bool
	CompleteSince time.Time
}

func (e Journal) apply(s *step) {
	switch doubt := s.record.GetDoubt(); {
	case doubt == nil:
	case e.Started:
		s.seenRunning()
	case e.CompleteSince.After(doubt.GetSince().AsTime()) && !s.record.GetReadOnly():
		s.lose("the job comes from a backup, and the agent's journal does not reach back that far")
	case s.job.GetCancelRequested():
		s.end(Cancelled, audit.JobCancelled, fault.New(fault.Cancelled, "cancelled before it started"))
	default:
		s.record.Doubt = nil
		s.requeue("the agent's journal shows that it never ran", 0)
	}
}

// agentError reads an error from an agent, within the limits.
func agentError(p *agentv1.Error) *fault.Error {
	const mostDetails = 32
	e := fault.FromProto(p)
	e.Message = clip(e.Message, wirelimit.MessageBytes)
	details := e.Details
	e.Details = nil
	for key, value := range details {
		if len(e.Details) < mostDetails {
			e = e.With(clip(key, wirelimit.NameBytes), clip(value, wirelimit.MessageBytes))
		}
	}
	return e
}
