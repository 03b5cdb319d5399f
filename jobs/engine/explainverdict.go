package engine

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// followersNamed is how many of a job's followers an explanation names.
const followersNamed = 5

// explainVerdict says who has said what about a job that an operator has resolved. name is its server's.
func explainVerdict(record *recordv1.Job, name string, now time.Time) string {
	job := record.GetJob()
	verdict := job.GetState()
	for _, entry := range record.GetTimeline() {
		if entry.GetEvent() == audit.JobContradicted { // A review may have changed the state since.
			verdict = entry.GetState()
		}
	}
	text := fmt.Sprintf("its outcome was unknown, and %s resolved it as %s", job.GetResolvedBy(), lifecycle.Word(verdict))
	if job.GetReportedState() == apiv1.JobState_JOB_STATE_UNSPECIFIED {
		return text + "; " + name + " has not reported an outcome"
	}
	text += "; " + name + " then reported that " + reportedOutcome(job)
	switch {
	case jobs.NeedsReview(job):
		text += ", so it is contradicted: look at the host, and resolve the job as a review" + dropNotice(job, now)
	case job.GetContradicted():
		text += fmt.Sprintf("; %s reviewed it, and resolved it as %s", job.GetReviewedBy(), lifecycle.Word(job.GetState()))
	}
	return text
}

// reportedOutcome says what the agent reported after the verdict, as in "it failed (exit code 9)".
func reportedOutcome(job *apiv1.Job) string {
	if job.GetResult() == nil {
		return "it never started"
	}
	outcome := lifecycle.Word(job.GetReportedState())
	if job.GetReportedState() == lifecycle.Cancelled {
		outcome = "was cancelled"
	}
	return fmt.Sprintf("it %s (exit code %d)", outcome, job.GetResult().GetExitCode())
}

func dropNotice(job *apiv1.Job, now time.Time) string {
	if job.GetKeptUntil() == nil {
		return ""
	}
	return "; unless it is settled, it is dropped in " + lifecycle.Roughly(job.GetKeptUntil().AsTime().Sub(now))
}

// refutedSuccess reports whether a job's agent has contradicted a verdict that the job had succeeded.
func refutedSuccess(job *apiv1.Job) bool {
	return job.GetContradicted() && job.GetReportedState() != lifecycle.Succeeded
}

// predecessorNotice warns of a job that started after another whose agent did not report success.
func predecessorNotice(job, predecessor *apiv1.Job) string {
	if job.GetStartedAt() == nil || !refutedSuccess(predecessor) {
		return ""
	}
	return fmt.Sprintf("; it started on an operator's verdict that job %s had succeeded, and that job's agent reported that %s",
		predecessor.GetId(), reportedOutcome(predecessor))
}

// followersNotice names the followers that have started. A follower is nil if the caller may not see it.
func followersNotice(followers []*recordv1.Job) string {
	var started []string
	for _, follower := range followers {
		if follower.GetJob().GetStartedAt() != nil {
			started = append(started, follower.GetJob().GetId())
		}
	}
	if len(started) == 0 {
		return ""
	}
	if more := len(started) - followersNamed; more > 0 {
		started = append(slices.Clip(started[:followersNamed]), fmt.Sprintf("and %d more", more))
	}
	return "; these jobs have started after it on a verdict of success: " + strings.Join(started, ", ")
}
