package lifecycle

import (
	"cmp"
	"strconv"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// Resolve gives a job an operator's verdict. It settles an unknown job, or reviews a contradicted one.
type Resolve struct {
	State      apiv1.JobState
	By, Reason string
	// Review says that the operator knows of the contradiction. A request that is only repeated must not
	// count as a review.
	Review bool
}

func (e Resolve) apply(s *step) {
	switch state := s.job.GetState(); {
	case e.Review && !s.job.GetContradicted():
		s.Err = fault.New(fault.WrongState,
			"the job is %s and not contradicted, so there is nothing to review", Word(state))
		return
	case state == Unknown || e.Review && jobs.NeedsReview(s.job):
	case s.job.GetResolvedBy() != "" && state == e.State:
		return // a repeat
	case jobs.NeedsReview(s.job):
		s.Err = fault.New(fault.WrongState,
			"the job is contradicted: %s resolved it as %s, and its agent then reported %s; "+
				"look at the host, and resolve it as a review",
			s.job.GetResolvedBy(), Word(state), Word(s.job.GetReportedState()))
		return
	case s.job.GetReviewedBy() != "":
		s.Err = fault.New(fault.WrongState, "%s has already reviewed the job, and resolved it as %s",
			s.job.GetReviewedBy(), Word(state))
		return
	default:
		s.Err = fault.New(fault.WrongState,
			"the job is %s, and only an unknown job can be resolved", Word(state))
		return
	}
	why := cmp.Or(e.Reason, "no reason given")
	var reason *fault.Error
	switch e.State {
	case Succeeded:
	case Failed:
		reason = fault.New(fault.ExecutionFailed, "resolved as failed by %s: %s", e.By, why)
	case Cancelled:
		reason = fault.New(fault.Cancelled, "resolved as cancelled by %s: %s", e.By, why)
	default:
		s.Err = fault.Field("state", "must be succeeded, failed or cancelled")
		return
	}
	details := map[string]string{"reason": e.Reason}
	if s.job.GetContradicted() {
		s.job.ReviewedBy = e.By
		details["review"] = "true"
	} else {
		s.job.ResolvedBy = e.By
	}
	if reason != nil {
		details["code"] = reason.Code.String()
	}
	s.leave(e.State, reason)
	s.log(audit.JobResolved, "by "+e.By+": "+why, details)
}

// compareWithVerdict records the outcome that the agent has reported for a resolved job. The verdict
// stands, because others may have acted on it. If the two differ, the job is kept for a review.
// problem is the agent's error, if it gave one.
func (s *step) compareWithVerdict(reported apiv1.JobState, problem *fault.Error) {
	s.Changed = true
	s.job.ReportedState = reported
	if reported == s.job.GetState() {
		return
	}
	s.job.Contradicted = true
	s.job.ReviewedBy = ""
	s.keepUnsettled()
	details := map[string]string{
		"verdict": s.job.GetState().String(), "resolved_by": s.job.GetResolvedBy(),
		audit.AgentSays: reported.String(), "reported_by": audit.ByAgent(s.record.GetAgentId()),
	}
	if result := s.job.GetResult(); result != nil {
		details["exit_code"] = strconv.Itoa(int(result.GetExitCode()))
	}
	if problem != nil {
		details["code"], details["reason"] = problem.Code.String(), problem.Message
	}
	s.log(audit.JobContradicted, "the verdict is "+Word(s.job.GetState())+", and the agent says "+Word(reported), details)
}

// neverStarted records that the agent has handed back the start of a job which an operator has resolved.
func (s *step) neverStarted(details map[string]string) {
	s.record.StartId = nil
	s.job.StartedAt = nil
	s.job.FinishedAt = timestamppb.New(s.now)
	reported := Rejected
	if s.job.GetState() == Cancelled { // A cancelled job need not have started, so the agent agrees.
		reported = Cancelled
	}
	details[audit.LateAfter], details[audit.AgentSays] = s.job.GetState().String(), reported.String()
	s.log(audit.CommandAck, "never started", details)
	s.compareWithVerdict(reported, fault.New(fault.WrongState, "the agent never started the command"))
}

// CompareOldAnswer compares a job's answer with its verdict, if the answer is one that v0.1.0 stored
// without doing so. It changes no other job.
type CompareOldAnswer struct{}

func (CompareOldAnswer) apply(s *step) {
	if !HasUncomparedAnswer(s.record) {
		return
	}
	if s.record.GetAnswer().GetType() != agentv1.EventType_COMMAND_ERROR {
		s.compareWithVerdict(Succeeded, nil)
		return
	}
	answer := new(agentv1.CommandError)
	_ = proto.Unmarshal(s.record.GetAnswer().GetMessage(), answer) // The frame's type alone says that it failed.
	failure := cmp.Or(answer.GetError(), &agentv1.Error{Code: fault.ExecutionFailed})
	s.compareWithVerdict(audit.StateOfAnswer(failure), agentError(failure))
}

// HasUncomparedAnswer reports whether CompareOldAnswer would change a job.
func HasUncomparedAnswer(record *recordv1.Job) bool {
	job := record.GetJob()
	return job.GetResolvedBy() != "" && job.GetResult() != nil &&
		job.GetReportedState() == apiv1.JobState_JOB_STATE_UNSPECIFIED
}
