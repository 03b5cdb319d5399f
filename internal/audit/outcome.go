package audit

import (
	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// Details of an agent's report that came after its job had an outcome. Each is the name of a job state.
const (
	// LateAfter is the state that the job was in.
	LateAfter = "late_after"
	// AgentSays is the outcome that the agent reported.
	AgentSays = "agent_says"
)

// StateOfAnswer returns the outcome that an agent's answer reports. failure is nil for a result.
func StateOfAnswer(failure *agentv1.Error) apiv1.JobState {
	switch {
	case failure == nil:
		return apiv1.JobState_JOB_STATE_SUCCEEDED
	case failure.GetCode() == fault.Cancelled:
		return apiv1.JobState_JOB_STATE_CANCELLED
	case failure.GetCode() == fault.OutcomeUnknown:
		return apiv1.JobState_JOB_STATE_UNKNOWN
	}
	return apiv1.JobState_JOB_STATE_FAILED
}

// ActorOf returns who is responsible for a job's event that followed from what cause did. An agent's
// report can lead the gateway to expire a job or to give up on it, and those are the gateway's decisions.
func ActorOf(eventType, cause string) string {
	switch eventType {
	case JobExpired, JobTimedOut, JobUnknown, JobContradicted:
		return ByGateway
	}
	return cause
}

// LeavesState reports whether a type of event only repeats its job's state, and never decides it.
func LeavesState(eventType string) bool {
	switch eventType {
	case CommandLog, CommandProgress, JobCancelRequested, JobContradicted, JobDropped:
		return true
	}
	return false
}
