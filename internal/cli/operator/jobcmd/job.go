package jobcmd

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"iter"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/grpc"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/base/remedy"
	"github.com/yakgate/yakgate/internal/cli"
	"github.com/yakgate/yakgate/internal/cli/config"
	"github.com/yakgate/yakgate/internal/cli/operator"
	"github.com/yakgate/yakgate/internal/cli/term"
	"github.com/yakgate/yakgate/jobs"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// Job returns `yakgate job`.
func Job() *cobra.Command {
	return cli.Group("job", "Inspect, wait for, cancel and resolve jobs",
		list(), get(), logs(), wait(), cancel(), resolve(), release(), explain(), receipt())
}

func state(job *apiv1.Job) string {
	open := !client.Settled(job)
	return operator.Word(job.GetState()) + operator.If(open && job.GetHoldReason() != "", ",held") +
		operator.If(open && job.GetCancelRequested(), ",cancelling") + operator.If(jobs.NeedsReview(job), ",contradicted") +
		operator.If(job.GetReviewedBy() != "", ",reviewed")
}

func get() *cobra.Command {
	return operator.Command("get ID", "Show a job", func(ctx context.Context, s *operator.Session, args []string) error {
		job, err := s.Jobs.GetJob(ctx, &apiv1.GetJobRequest{Id: args[0]})
		if err != nil {
			return err
		}
		return show(ctx, s, job, true)
	})
}

// show prints a job. withError is false if the command goes on to fail with the job's error.
func show(ctx context.Context, s *operator.Session, job *apiv1.Job, withError bool) error {
	result := job.GetResult()
	var why *apiv1.ExplainJobResponse
	if !s.JSON && job.GetState() == apiv1.JobState_JOB_STATE_QUEUED && job.GetHoldReason() == "" {
		why, _ = s.Jobs.ExplainJob(ctx, &apiv1.ExplainJobRequest{Id: job.GetId()}) // Without it, one line is left out.
	}
	err := s.Show(job, func(t term.Table) {
		t.Field("id", job.GetId())
		t.Field("type", job.GetType())
		t.Field("state", state(job))
		t.Field("server", s.ServerNames(ctx)(job.GetServerId()))
		t.Field("args", compactJSON(job.GetArgs().AsMap()))
		t.Field("withheld", operator.If(job.GetWithheld(), "the args and output, which this API key may not see"))
		t.Field("key", job.GetIdempotencyKey())
		t.Field("lane", job.GetLane())
		t.Field("after", job.GetAfter())
		t.Field("requires", strings.Join(job.GetRequiredCapabilities(), ","))
		t.Field("metadata", operator.Pairs(job.GetMetadata()))
		t.Field("ordered by", job.GetOrderedBy())
		t.Field("owner", strings.TrimSpace(operator.Word(job.GetOwner().GetKind())+" "+job.GetOwner().GetId()))
		t.Field("roll-out", job.GetOwner().GetRolloutId())
		t.Field("trace", job.GetTraceId())
		t.Field("created", operator.Time(job.GetCreatedAt()))
		t.Field("expires", operator.If(operator.WaitingToStart(job), operator.Time(job.GetExpiresAt())))
		t.Field("started", operator.Time(job.GetStartedAt()))
		t.Field("finished", operator.Time(job.GetFinishedAt()))
		t.Field("kept until", operator.Time(job.GetKeptUntil()))
		t.Field("step", operator.If(job.GetState() != apiv1.JobState_JOB_STATE_SUCCEEDED, job.GetStep()))
		t.Field("why", why.GetExplanation())
		t.Field("held", job.GetHoldReason())
		t.Field("resolved by", job.GetResolvedBy())
		t.Field("agent says", operator.Word(job.GetReportedState()))
		t.Field("reviewed by", job.GetReviewedBy())
		if e := job.GetError(); e != nil && withError {
			t.Field("error", e.GetCode().String()+": "+remedy.ForCLI(fault.FromProto(e)).Error())
		}
		if result != nil {
			t.Field("exit code", fmt.Sprint(result.GetExitCode()))
			t.Field("summary", result.GetSummary())
			t.Field("changed", operator.If(result.GetChanged(), "yes"))
			t.Field("replayed", operator.If(result.GetReplayed(), "from the agent's record of an earlier run"))
			t.Field("data", compactJSON(result.GetData().AsMap()))
			t.Field("truncated", operator.If(result.GetTruncated(), fmt.Sprintf("%d bytes of output are left out", result.GetSkippedBytes())))
			t.Field("output", operator.If(result.GetOutputExpired(), "older than its retention, and gone"))
		}
		for _, artifact := range result.GetArtifacts() {
			t.Field("artifact", fmt.Sprintf("%s %s: %s", artifact.GetKind(), artifact.GetName(), artifact.GetRef()))
		}
	})
	if err == nil && !s.JSON && result.GetOutput() != "" {
		_, err = fmt.Fprintf(s.Out, "output:\n%s\n", indent(result.GetOutput()))
	}
	return err
}

// indent indents a job's output, so that none of its lines can be mistaken for a line that yakgate printed.
func indent(output string) string {
	return "  " + strings.ReplaceAll(strings.TrimRight(term.Text(output), "\n"), "\n", "\n  ")
}

func compactJSON(fields map[string]any) string {
	var text strings.Builder
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	if len(fields) == 0 || encoder.Encode(fields) != nil {
		return ""
	}
	return strings.TrimSpace(text.String())
}

func logs() *cobra.Command {
	var (
		follow bool
		stream string
	)
	cmd := operator.Command("logs ID", "Print a job's output", func(ctx context.Context, s *operator.Session, args []string) error {
		chunks := storedOutput(ctx, s, args[0])
		if follow {
			chunks = liveOutput(ctx, s, args[0])
		}
		switch {
		case s.JSON && follow:
			return operator.Stream(ctx, s, chunks, nil)
		case s.JSON:
			return operator.List(s, "chunks", chunks, nil, nil)
		}
		out := s.Output(stream)
		defer out.EndLine()
		for chunk, err := range chunks {
			if follow && ctx.Err() != nil {
				break
			}
			if err == nil {
				err = out.Write(chunk)
			}
			if err != nil {
				return err
			}
		}
		out.EndLine()
		return checkJobOutput(s, false, out.Missing(nil))
	})
	cmd.Flags().BoolVarP(&follow, "follow", "f", false, "keep printing until the job ends")
	declareStream(cmd, &stream)
	return cmd
}

func outputGone(id string) error {
	return fault.New(fault.Expired, "the output of job %s is older than its retention, and gone", id)
}

func storedOutput(ctx context.Context, s *operator.Session, id string) iter.Seq2[*apiv1.OutputChunk, error] {
	read := func(ctx context.Context, req *apiv1.GetJobOutputRequest, options ...grpc.CallOption) (*apiv1.GetJobOutputResponse, error) {
		page, err := s.Jobs.GetJobOutput(ctx, req, options...)
		if page.GetExpired() {
			return nil, outputGone(id)
		}
		return page, err
	}
	return client.All(ctx, read, &apiv1.GetJobOutputRequest{Id: id, PageSize: paging.PageSize}, (*apiv1.GetJobOutputResponse).GetChunks)
}

func liveOutput(ctx context.Context, s *operator.Session, id string) iter.Seq2[*apiv1.OutputChunk, error] {
	return func(yield func(*apiv1.OutputChunk, error) bool) {
		for update, err := range s.WatchJob(ctx, &apiv1.WatchJobRequest{Id: id}) {
			if update.GetJob().GetResult().GetOutputExpired() {
				yield(nil, outputGone(id))
				return
			}
			if update.GetJob().GetWithheld() {
				yield(nil, fault.New(fault.Forbidden, "the output of job %s is withheld from this API key; use another key", id))
				return
			}
			if update.GetJob() == nil && !yield(update.GetOutput(), err) {
				return
			}
		}
	}
}

func wait() *cobra.Command {
	var timeout time.Duration
	cmd := operator.Command("wait ID", "Wait for a job to end; the exit code gives its outcome", func(ctx context.Context, s *operator.Session, args []string) error {
		// The timeout does not cover this call, so there is a job to show however short the timeout is.
		job, err := s.Jobs.GetJob(ctx, &apiv1.GetJobRequest{Id: args[0]})
		if err != nil {
			return err
		}
		job, err = waitUntilSettled(ctx, s, job, timeout)
		return cmp.Or(show(ctx, s, job, false), s.JobError(job, err))
	})
	cmd.Flags().Var(config.Positive(&timeout), "timeout", "stop waiting after this long, with exit code 3 (default never)")
	return cmd
}

// waitUntilSettled waits until a job has ended or become unknown, and returns the job as it was last seen.
func waitUntilSettled(ctx context.Context, s *operator.Session, job *apiv1.Job, timeout time.Duration) (*apiv1.Job, error) {
	if client.Settled(job) {
		return job, nil
	}
	ctx, cancel := withOptionalTimeout(ctx, timeout)
	defer cancel()
	latest, err := s.Await(ctx, job.GetId())
	return cmp.Or(latest, job), err
}

func cancel() *cobra.Command {
	var reason string
	timeout := CancelWait
	cmd := operator.Command("cancel ID", "Cancel a job, and report whether it ran", func(ctx context.Context, s *operator.Session, args []string) error {
		job, err := s.Jobs.CancelJob(ctx, &apiv1.CancelJobRequest{Id: args[0], Reason: reason})
		if err != nil {
			return err
		}
		job, _ = waitUntilSettled(ctx, s, job, timeout) // if the wait fails, the last known state is reported below
		id := job.GetId()
		word := operator.Word(job.GetState())
		switch by := cmp.Or(job.GetReviewedBy(), job.GetResolvedBy()); {
		case jobs.NeedsReview(job):
			return failWithJob(s, job, s.JobError(job, nil))
		case by != "" && job.GetState() == apiv1.JobState_JOB_STATE_CANCELLED:
			return s.Say(job, "%s has resolved job %s as cancelled", by, id)
		case by != "":
			return failWithJob(s, job, fault.New(fault.WrongState, "too late: %s has resolved job %s as %s", by, id, word))
		}
		switch job.GetState() {
		case apiv1.JobState_JOB_STATE_CANCELLED:
			return s.Say(job, "job %s is cancelled; it %s", id, cmp.Or(operator.If(job.GetStartedAt() != nil, "had started"), "never started"))
		case apiv1.JobState_JOB_STATE_REJECTED, apiv1.JobState_JOB_STATE_EXPIRED:
			return s.Say(job, "job %s is %s; it never started", id, word)
		case apiv1.JobState_JOB_STATE_SUCCEEDED, apiv1.JobState_JOB_STATE_FAILED:
			err = fault.New(fault.WrongState, "too late: job %s has run, and %s", id, word)
		default:
			err = fault.New(fault.OutcomeUnknown, "job %s is %s, and its agent has not said that it stopped; see %s", id, word, s.Hint("job explain", id))
		}
		return failWithJob(s, job, err)
	})
	cmd.Flags().StringVar(&reason, "reason", "", "`TEXT` for the audit log")
	cmd.Flags().Var(config.Positive(&timeout), "timeout", "how long to wait for a running command to stop")
	return cmd
}

// failWithJob returns err, after printing the job if the output is JSON.
func failWithJob(s *operator.Session, job *apiv1.Job, err error) error {
	if s.JSON {
		return cmp.Or(s.PrintJSON(job), err)
	}
	return err
}

func resolve() *cobra.Command {
	var reason string
	var review bool
	outcomes := []string{"succeeded", "failed", "cancelled"}
	cmd := operator.Command("resolve ID STATE", "Record that an unknown or contradicted job succeeded, failed or was cancelled", func(ctx context.Context, s *operator.Session, args []string) error {
		word, err := config.Choose(strings.TrimPrefix(args[1], "JOB_STATE_"), outcomes)
		if err != nil {
			return cli.Usage("STATE: %w", err)
		}
		states, err := operator.Enums[apiv1.JobState]("STATE", word)
		if err != nil {
			return err
		}
		job, err := s.Jobs.ResolveJob(ctx, &apiv1.ResolveJobRequest{Id: args[0], State: states[0], Reason: reason, Review: review})
		if !review && fault.Is(err, fault.WrongState) {
			// The command line has its own words for a contradiction, which name --review.
			if latest, _ := s.Jobs.GetJob(ctx, &apiv1.GetJobRequest{Id: args[0]}); jobs.NeedsReview(latest) {
				return fault.New(fault.WrongState, "%w", s.JobError(latest, nil))
			}
		}
		if err != nil {
			return err
		}
		if jobs.NeedsReview(job) { // This was a repeat of a verdict that the agent has contradicted since.
			return failWithJob(s, job, s.JobError(job, nil))
		}
		return s.Say(job, "job %s is recorded as %s", job.GetId(), state(job))
	})
	cmd.Flags().StringVar(&reason, "reason", "", "`TEXT` for the audit log: how you know")
	cmd.Flags().BoolVar(&review, "review", false, "settle a contradicted job, whose agent's report you have read")
	return cmd
}

func release() *cobra.Command {
	return operator.Command("release ID", "Let a held job run", func(ctx context.Context, s *operator.Session, args []string) error {
		job, err := s.Jobs.ReleaseJob(ctx, &apiv1.ReleaseJobRequest{Id: args[0]})
		if err != nil {
			return err
		}
		return s.Say(job, "job %s is released, and %s", job.GetId(), state(job))
	})
}

func explain() *cobra.Command {
	return operator.Command("explain ID", "Explain a job's state, and show its timeline", func(ctx context.Context, s *operator.Session, args []string) error {
		why, err := s.Jobs.ExplainJob(ctx, &apiv1.ExplainJobRequest{Id: args[0]})
		if err != nil {
			return err
		}
		if !s.JSON {
			fmt.Fprintf(s.Out, "%s\n\n", term.Line(why.GetExplanation()))
		}
		return s.Show(why, func(t term.Table) {
			t.Row("TIME", "EVENT", "STATE", "DETAIL")
			for _, entry := range why.GetTimeline() {
				t.Row(operator.Time(entry.GetTime()), entry.GetEvent(), operator.Word(entry.GetState()), entry.GetDetail())
			}
		})
	})
}

func receipt() *cobra.Command {
	var out string
	cmd := operator.Command("receipt ID", "Print the proof of who ordered a job and what its outcome was", func(ctx context.Context, s *operator.Session, args []string) error {
		proof, err := s.Audit.GetReceipt(ctx, &apiv1.GetReceiptRequest{Id: args[0]})
		if err != nil {
			return err
		}
		return s.Save(out, func(w io.Writer) error {
			_, err := w.Write(proof.GetReceipt())
			return err
		})
	})
	cmd.Flags().StringVar(&out, "out", "-", "the `FILE` to write, or - for standard output")
	return cmd
}
