package operator

import (
	"cmp"
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/backoff"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/remedy"
	"github.com/yakgate/yakgate/internal/cli/term"
	"github.com/yakgate/yakgate/jobs"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// stalledAfter is how long a job may wait before the user is told why.
const stalledAfter = 2 * time.Second

// Follow shows a job's steps and output until the job ends or becomes unknown. It returns the job as it was last
// seen, even with an error.
func (s *Session) Follow(ctx context.Context, job *apiv1.Job, out *Output) (*apiv1.Job, error) {
	defer s.explainStall(ctx, job.GetId())()
	defer out.EndLine()
	step := ""
	for update, err := range s.WatchJob(ctx, &apiv1.WatchJobRequest{Id: job.GetId()}) {
		switch {
		case err != nil:
			return job, err
		case update.GetJob() != nil:
			job = update.GetJob()
			if job.GetStep() != step && !out.quiet && !client.Settled(job) {
				step = job.GetStep()
				out.EndLine()
				s.Note("step: %s", step)
			}
		default:
			if err := out.Write(update.GetOutput()); err != nil {
				return job, err
			}
		}
	}
	return job, nil
}

// Await waits as Follow does, but shows nothing except the reason for a long wait.
func (s *Session) Await(ctx context.Context, id string) (*apiv1.Job, error) {
	defer s.explainStall(ctx, id)()
	return s.Wait(ctx, id)
}

// explainStall tells the user why a job has not started, if it is still waiting after stalledAfter.
func (s *Session) explainStall(ctx context.Context, id string) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	var explainer sync.WaitGroup
	explainer.Go(func() {
		if backoff.Sleep(ctx, stalledAfter) != nil {
			return
		}
		why, err := s.Jobs.ExplainJob(ctx, &apiv1.ExplainJobRequest{Id: id})
		if err == nil && WaitingToStart(why.GetJob()) {
			s.Note("waiting: %s", why.GetExplanation())
		}
	})
	return func() { cancel(); explainer.Wait() }
}

// WaitingToStart reports whether a job is open and its command is not running yet.
func WaitingToStart(job *apiv1.Job) bool {
	return jobs.Open(job.GetState()) && job.GetState() != apiv1.JobState_JOB_STATE_RUNNING
}

// IsProcess reports whether a command only runs a process, so that its output is its result. The result of any
// other command is its summary.
func IsProcess(commandType string) bool {
	return commandType == commandspec.Shell || commandType == commandspec.ScriptRun
}

// Summarize prints the result of a job after Follow.
func (s *Session) Summarize(job *apiv1.Job, out *Output) {
	result := job.GetResult()
	if result.GetOutputExpired() {
		s.Note("the output is older than its retention, and gone")
	}
	if job.GetState() != apiv1.JobState_JOB_STATE_SUCCEEDED || job.GetContradicted() {
		return
	}
	if !IsProcess(job.GetType()) && result.GetSummary() != "" {
		fmt.Fprintln(s.Out, If(out.midLine(), "\n")+term.Line(result.GetSummary()))
	}
	if note := StopNote(job); note != "" {
		s.Note("%s", note)
	}
	for _, artifact := range result.GetArtifacts() {
		s.Note("%s %s: %s", artifact.GetKind(), artifact.GetName(), artifact.GetRef())
	}
	s.Note("job %s succeeded%s%s", job.GetId(), If(result.GetChanged(), ", and changed the server"),
		If(result.GetReplayed(), " (the agent's record of an earlier run with this key)"))
}

// JobError returns the error with which a command that waited for a job exits, which decides its exit code. job is
// the job as it was last seen. err is why the wait ended early, if it did.
func (s *Session) JobError(job *apiv1.Job, err error) error {
	id := job.GetId()
	state := Word(job.GetState())
	switch {
	case job == nil:
		return err
	case !client.Settled(job):
		why := "stopped waiting"
		if err != nil && !fault.Is(err, fault.Cancelled) && !fault.Is(err, fault.Timeout) {
			why = remedy.ForCLI(err).Error()
		}
		return fault.New(fault.OutcomeUnknown, "%s; job %s was %s, and goes on\nfollow it with %s\nstop it with %s",
			why, id, state, s.Hint("job logs -f", id), s.Hint("job cancel", id))
	case jobs.NeedsReview(job):
		return fault.New(fault.OutcomeUnknown, "job %s is contradicted: %s\nfind out which is right, and record it with %s",
			id, Contradiction(job), s.Hint("job resolve --review", id, "STATE"))
	case job.GetState() == apiv1.JobState_JOB_STATE_UNKNOWN:
		return fmt.Errorf("job %s is unknown: %w\nsee %s", id, client.Outcome(job), s.Hint("job explain", id))
	case job.GetState() == apiv1.JobState_JOB_STATE_SUCCEEDED:
		return err
	}
	// The job has ended, so the exit code must not say "unknown", even if the job's own error has that code.
	failure := fault.From(client.Outcome(job))
	if failure.Code == fault.OutcomeUnknown {
		failure.Code = fault.ExecutionFailed
	}
	return fmt.Errorf("job %s %s: %w", id, pastTense(job.GetState()), failure)
}

// Contradiction says what an operator and the agent each said of a contradicted job.
func Contradiction(job *apiv1.Job) string {
	// After a review, the job's state is the reviewer's verdict.
	by := cmp.Or(job.GetReviewedBy(), job.GetResolvedBy())
	reported := "never started"
	if result := job.GetResult(); result != nil {
		reported = fmt.Sprintf("%s, with exit code %d", pastTense(job.GetReportedState()), result.GetExitCode())
	}
	return fmt.Sprintf("%s resolved it as %s, and its agent reported that it %s", by, Word(job.GetState()), reported)
}

// StopNote returns the summary of a process that succeeded although it may have been told to stop, and otherwise "".
// A program may exit with 0 on SIGTERM and leave its work half done, and only the summary shows that.
func StopNote(job *apiv1.Job) string {
	ran := job.GetFinishedAt().AsTime().Sub(job.GetStartedAt().AsTime())
	told := job.GetCancelRequested() || ran >= time.Duration(job.GetTimeoutSec())*time.Second
	return If(told && IsProcess(job.GetType()) && job.GetState() == apiv1.JobState_JOB_STATE_SUCCEEDED,
		job.GetResult().GetSummary())
}

// pastTense completes a sentence that begins with "the job".
func pastTense(state apiv1.JobState) string {
	switch state {
	case apiv1.JobState_JOB_STATE_SUCCEEDED, apiv1.JobState_JOB_STATE_FAILED, apiv1.JobState_JOB_STATE_EXPIRED:
		return Word(state)
	}
	return "was " + Word(state)
}
