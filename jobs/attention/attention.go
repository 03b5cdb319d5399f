// Package attention decides which jobs are stuck, and so need an operator's attention. The
// reason depends on the time, so it is computed when jobs are listed and is never stored.
//
// This package is not a public API, and carries no promise.
package attention

import (
	"context"
	"slices"
	"time"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/jobs"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// Lister lists a page of the jobs that a caller may see. The caller owns the page. With needs_attention,
// it leaves out the jobs that cannot be stuck, so that they do not use up the page.
type Lister interface {
	List(context.Context, access.Principal, *apiv1.ListJobsRequest) (*apiv1.ListJobsResponse, error)
}

// ListJobs lists a page of jobs, and sets each job's attention reason. If the request has
// needs_attention, jobs without a reason are left out, so a page before the last can be empty.
func ListJobs(ctx context.Context, lister Lister, p access.Principal, req *apiv1.ListJobsRequest) (*apiv1.ListJobsResponse, error) {
	page, err := lister.List(ctx, p, req)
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
	case jobs.NeedsReview(job):
		return apiv1.AttentionReason_ATTENTION_REASON_CONTRADICTED
	case jobs.Final(job.GetState()), job.GetState() == apiv1.JobState_JOB_STATE_RUNNING: // its timeout ends a running job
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
