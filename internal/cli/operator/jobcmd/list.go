package jobcmd

import (
	"context"
	"fmt"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/cli/config"
	"github.com/yakgate/yakgate/internal/cli/operator"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

func list() *cobra.Command {
	const tableRows = 50
	var (
		req          apiv1.ListJobsRequest
		states, meta []string
		since, until time.Time
		limit        uint
		cmd          *cobra.Command
	)
	cmd = operator.Command("list", "List jobs, newest first", func(ctx context.Context, s *operator.Session, _ []string) (err error) {
		req.States, err = operator.Enums[apiv1.JobState]("--state", states...)
		if err != nil {
			return err
		}
		req.Metadata, err = operator.ParsePairs("--meta", meta)
		if err != nil {
			return err
		}
		req.Since = timestamp(since)
		req.Until = timestamp(until)
		req.Type = operator.CommandType(req.GetType())
		if !s.JSON && !cmd.Flag("limit").Changed {
			limit = tableRows
		}
		more := false
		jobs := func(yield func(*apiv1.Job, error) bool) {
			shown := uint(0)
			for job, err := range s.ListJobs(ctx, &req) {
				more = limit > 0 && shown == limit
				if more || !yield(job, err) {
					return
				}
				shown++
			}
		}
		name := s.ServerNames(ctx)
		headings := []string{"ID", "TYPE", "SERVER", "STATE", "CREATED", "KEY"}
		if req.GetNeedsAttention() {
			headings = append(headings, "ATTENTION")
		}
		// This column has spaces, so it comes last, where it moves no field for a script that splits the lines.
		err = operator.List(s, "jobs", jobs, append(headings, "WHAT"), func(job *apiv1.Job) []string {
			return append([]string{
				job.GetId(), job.GetType(), name(job.GetServerId()), state(job), operator.Relative(job.GetCreatedAt()),
				job.GetIdempotencyKey(), operator.Word(job.GetAttentionReason()),
			}[:len(headings)], job.GetDescription())
		})
		if more {
			s.Note("these are the newest %d; --limit 0 lists all", limit)
		}
		return err
	})
	flags := cmd.Flags()
	flags.StringVar(&req.ServerId, "agent", "", "only the jobs of the agent with this `NAME`")
	flags.Var(config.List(&states), "state", "only jobs in this `STATE`, such as running or unknown")
	flags.StringVar(&req.Type, "type", "", "only jobs of this command `TYPE`")
	flags.StringArrayVar(&meta, "meta", nil, "only jobs with this `K=V` pair")
	flags.Var(config.Moment(&since), "since", "only jobs made at or after this `TIME`: 2h for two hours ago, 2026-03-01, or '2026-03-01 14:30'")
	flags.Var(config.Moment(&until), "until", "only jobs made before this `TIME`")
	flags.Var(config.NotEmpty(&req.IdempotencyKey), "key", "only jobs with this idempotency `KEY`")
	flags.Var(config.NotEmpty(&req.OrderedBy), "by", "only jobs that the API key with this `NAME` or ID ordered")
	flags.BoolVar(&req.NeedsAttention, "needs-attention", false, "only jobs that are unknown, contradicted, held, or slow to start")
	flags.UintVar(&limit, "limit", 0, fmt.Sprintf("at most `N` jobs, or 0 for all (default %d in a table, all in JSON)", tableRows))
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc("agent", operator.CompleteAgent))
	return cmd
}

// timestamp returns nil for the zero time, which means that the flag was not given.
func timestamp(t time.Time) *timestamppb.Timestamp {
	if t.IsZero() {
		return nil
	}
	return timestamppb.New(t)
}
