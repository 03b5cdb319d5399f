package lifecycle

import (
	"crypto/sha256"
	"encoding/hex"
	"strconv"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/jobs"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// next reports whether a numbered event from the agent is new and still wanted. If so, it notes the number.
func (s *step) next(seq uint64) bool {
	if seq <= s.record.GetLastEvent() || s.answered() || jobs.Final(s.job.GetState()) && s.record.GetReadOnly() {
		return false
	}
	s.record.LastEvent = seq
	s.Changed = true
	s.seenRunning()
	return true
}

// answered reports whether the agent has said how the command ended.
func (s *step) answered() bool {
	return s.job.GetResult() != nil && (s.record.GetAnswer() != nil || s.job.GetResolvedBy() != "")
}

// Progress says that the command has begun one of its steps.
type Progress struct{ *agentv1.CommandProgress }

func (e Progress) apply(s *step) {
	if !s.next(e.GetSeq()) {
		return
	}
	s.job.Step = clip(e.GetStep(), wirelimit.NameBytes)
	if s.record.GetProgressEvents() < wirelimit.ProgressEvents {
		s.record.ProgressEvents++
		message := clip(e.GetMessage(), wirelimit.MessageBytes)
		detail := s.job.GetStep()
		if message != "" {
			detail += ": " + message
		}
		s.log(audit.CommandProgress, detail, map[string]string{"step": s.job.GetStep(), "message": message})
	}
}

// Finish is the agent's result, or its error.
type Finish struct {
	Seq     uint64
	Outcome *agentv1.Outcome
	// Error is nil for a result.
	Error *agentv1.Error
	// Frame is the message as the agent signed it. CertificateID names the agent's certificate.
	Frame         *agentv1.Frame
	CertificateID []byte
}

func (e Finish) apply(s *step) {
	before := s.job.GetState()
	state, eventType := audit.StateOfAnswer(e.Error), audit.CommandResult
	var reason *fault.Error
	if e.Error != nil {
		eventType = audit.CommandError
		reason = agentError(e.Error)
	}
	if s.answered() || jobs.Final(before) && s.record.GetReadOnly() || state == Unknown && !jobs.Open(before) {
		return
	}
	s.record.LastEvent = max(s.record.GetLastEvent(), e.Seq)
	s.record.Answer = e.Frame
	s.record.AgentCertificate, s.record.AgentCertificateId = nil, e.CertificateID
	if s.job.GetStartedAt() == nil {
		s.job.StartedAt = timestamppb.New(s.now)
	}
	s.logOutput(before, e.Outcome)
	hash := sha256.Sum256(e.Frame.GetMessage())
	details := map[string]string{audit.AnswerHash: hex.EncodeToString(hash[:])}
	if state != Unknown {
		s.job.Result = s.result(e.Outcome)
		details["exit_code"] = strconv.Itoa(int(e.Outcome.GetExitCode()))
		s.noteTruncation(details, e.Outcome)
	}
	if e.Outcome.GetReplayed() {
		details["replayed"] = "true"
	}
	detail := s.job.GetResult().GetSummary()
	if reason != nil {
		details["code"], details["reason"] = reason.Code.String(), reason.Message
		detail = reason.Message
	}
	if jobs.Final(before) {
		details[audit.LateAfter] = before.String()
		details[audit.AgentSays] = state.String()
	}
	if s.job.GetResolvedBy() != "" {
		s.job.FinishedAt = timestamppb.New(s.now)
		s.log(eventType, detail, details)
		s.compareWithVerdict(state, reason)
		return
	}
	// The agent's result replaces the gateway's own "it never started", which can be wrong if the store lost a commit.
	s.leave(state, reason)
	s.log(eventType, detail, details)
}
