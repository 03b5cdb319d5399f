package jobs

import apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"

// Active reports whether a job has been handed to its agent and has not ended: it is
// dispatched, accepted or running.
func Active(state apiv1.JobState) bool {
	switch state {
	case apiv1.JobState_JOB_STATE_DISPATCHED, apiv1.JobState_JOB_STATE_ACCEPTED, apiv1.JobState_JOB_STATE_RUNNING:
		return true
	}
	return false
}

// Open reports whether a job is still on its way: it is queued or Active.
func Open(state apiv1.JobState) bool {
	return state == apiv1.JobState_JOB_STATE_QUEUED || Active(state)
}

// Ended reports whether a job is no longer on its way: its state is Final or unknown.
// Waiting for a job stops here.
func Ended(state apiv1.JobState) bool {
	return Final(state) || state == apiv1.JobState_JOB_STATE_UNKNOWN
}

// Final reports whether a job's outcome is known: it has succeeded or failed, or it was
// rejected, cancelled or expired. An unknown job has Ended but is not final, because a late
// result or an operator can still give it an outcome.
func Final(state apiv1.JobState) bool {
	switch state {
	case apiv1.JobState_JOB_STATE_SUCCEEDED, apiv1.JobState_JOB_STATE_FAILED, apiv1.JobState_JOB_STATE_REJECTED,
		apiv1.JobState_JOB_STATE_CANCELLED, apiv1.JobState_JOB_STATE_EXPIRED:
		return true
	}
	return false
}

// NeedsReview reports whether a job's agent has contradicted an operator's verdict, and nobody has
// reviewed the job since. The job's state is still that verdict, so do not rely on it.
func NeedsReview(job *apiv1.Job) bool { return job.GetContradicted() && job.GetReviewedBy() == "" }
