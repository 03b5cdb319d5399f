// Package attention decides which jobs are stuck, and so need an operator's attention. The
// reason depends on the time, so it is computed when jobs are listed and is never stored.
//
// This package is not a public API, and carries no promise.
package attention

import (
	"context"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/access"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// Lister lists a page of the jobs that a caller may see. The caller owns the page.
type Lister interface {
	List(context.Context, access.Principal, *apiv1.ListJobsRequest) (*apiv1.ListJobsResponse, error)
}

// stuckStates are the states in which a job can be stuck. A running job is not among them,
// because its timeout ends it.
var stuckStates = []apiv1.JobState{
	apiv1.JobState_JOB_STATE_QUEUED, apiv1.JobState_JOB_STATE_DISPATCHED, apiv1.JobState_JOB_STATE_ACCEPTED,
	apiv1.JobState_JOB_STATE_UNKNOWN,
}

// ListJobs lists a page of jobs, and sets each job's attention reason. If the request has
// needs_attention, jobs without a reason are left out, so a page before the last can be empty.
func ListJobs(ctx context.Context, jobs Lister, p access.Principal, req *apiv1.ListJobsRequest) (*apiv1.ListJobsResponse, error) {
	if req.GetNeedsAttention() && len(req.GetStates()) == 0 {
		// Without this filter, jobs that have ended would use up the page.
		req = proto.CloneOf(req)
		req.States = stuckStates
	}
	page, err := jobs.List(ctx, p, req)
	if err != nil {
		return nil, err
	}
	now := time.Now()
	for _, job := range page.GetJobs() {
		job.AttentionReason = reason(job, now)
	}
	if req.GetNeedsAttention() {
		page.Jobs = slices.DeleteFunc(page.Jobs, func(job *apiv1.Job) bool {
			return job.GetAttentionReason() == apiv1.AttentionReason_ATTENTION_REASON_UNSPECIFIED
		})
	}
	return page, nil
}

func reason(job *apiv1.Job, now time.Time) apiv1.AttentionReason {
	switch {
	case !slices.Contains(stuckStates, job.GetState()):
		return apiv1.AttentionReason_ATTENTION_REASON_UNSPECIFIED
	case job.GetState() == apiv1.JobState_JOB_STATE_UNKNOWN:
		return apiv1.AttentionReason_ATTENTION_REASON_OUTCOME_UNKNOWN
	case job.GetHoldReason() != "":
		return apiv1.AttentionReason_ATTENTION_REASON_HELD
	case now.Sub(job.GetCreatedAt().AsTime()) >= StuckAfter:
		return apiv1.AttentionReason_ATTENTION_REASON_NOT_STARTED
	}
	return apiv1.AttentionReason_ATTENTION_REASON_UNSPECIFIED
}
