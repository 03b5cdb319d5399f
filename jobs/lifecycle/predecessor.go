package lifecycle

import (
	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/jobs"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// Predecessor is the status of the job that this job must run after.
type Predecessor struct {
	// State is unspecified if that job is no longer stored.
	State apiv1.JobState
	// Resolved says that State is an operator's verdict, which the agent may yet contradict.
	Resolved bool
	// NeedsReview says that the agent has contradicted the verdict, and nobody has reviewed that.
	NeedsReview bool
}

// PredecessorOf describes a job to those that come after it. job is nil if it is no longer stored.
func PredecessorOf(job *apiv1.Job) Predecessor {
	return Predecessor{State: job.GetState(), Resolved: job.GetResolvedBy() != "", NeedsReview: jobs.NeedsReview(job)}
}

func (e Predecessor) apply(s *step) {
	succeeded := e.State == Succeeded && !e.NeedsReview
	switch {
	case s.record.GetDoubt() != nil || jobs.Open(e.State):
	case s.record.GetBlocked() && succeeded:
		s.record.Blocked = false
		s.Changed = true
	case s.record.GetBlocked():
		e.cancel(s)
	case e.Resolved && !succeeded && jobs.Open(s.job.GetState()) && !s.mayHaveStarted():
		// The job was released by a verdict that has not held.
		s.Stop = jobs.Active(s.job.GetState())
		e.cancel(s)
	}
}

func (e Predecessor) cancel(s *step) {
	outcome := "is " + Word(e.State)
	switch {
	case e.NeedsReview:
		outcome = "is contradicted: its agent's report disagrees with an operator's verdict"
	case e.State == apiv1.JobState_JOB_STATE_UNSPECIFIED:
		outcome = "is no longer stored"
	}
	s.end(Cancelled, audit.JobCancelled, fault.New(fault.Cancelled,
		"it was to run after job %s succeeded, and that job %s", s.job.GetAfter(), outcome,
	).With("after", s.job.GetAfter()))
}
