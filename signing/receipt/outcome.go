package receipt

import (
	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/jobs"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// attribute adds to a job what one of its events says, and who said it. The events must come in the order of the log.
func attribute(job *apiv1.ProvenJob, e *apiv1.Event) {
	agentSays, late := e.GetDetails()[audit.AgentSays]
	switch {
	case audit.LeavesState(e.GetType()):
		if e.GetJobState() != job.GetState() { // A receipt of v0.1.0 may lack the event that set the state.
			job.State, job.EndedBy, job.EndedAt = e.GetJobState(), "", nil
		}
	case late && (len(job.GetVerdicts()) > 0 || showsVerdict(e)):
		if len(job.GetVerdicts()) == 0 { // A receipt of v0.1.0 lacks the verdict's own event.
			job.Verdicts = []*apiv1.ProvenVerdict{{State: e.GetJobState()}}
			job.State, job.EndedBy, job.EndedAt = e.GetJobState(), "", nil
		}
		job.Contradicted = job.GetContradicted() || agentSays != e.GetJobState().String()
	default:
		job.State, job.EndedBy, job.EndedAt = e.GetJobState(), audit.ActorOf(e.GetType(), e.GetActor()), e.GetTime()
	}
	if e.GetType() == audit.JobResolved {
		job.Verdicts = append(job.Verdicts, &apiv1.ProvenVerdict{
			State: e.GetJobState(), By: e.GetActor(), At: e.GetTime(), Reason: e.GetDetails()["reason"],
		})
	}
}

// showsVerdict reports whether a late report proves that an operator had resolved its job. Only a verdict
// outlasts a report that differs from it, and only a verdict makes a job succeed or fail before its report.
func showsVerdict(report *apiv1.Event) bool {
	state, details := report.GetJobState(), report.GetDetails()
	if details[audit.LateAfter] != state.String() || !jobs.Final(state) {
		return false
	}
	return details[audit.AgentSays] != state.String() || state != apiv1.JobState_JOB_STATE_CANCELLED
}
