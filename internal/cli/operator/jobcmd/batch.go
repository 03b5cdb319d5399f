package jobcmd

import (
	"cmp"
	"context"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/internal/cli"
	"github.com/yakgate/yakgate/internal/cli/config"
	"github.com/yakgate/yakgate/internal/cli/operator"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// Batch returns `yakgate batch`.
func Batch() *cobra.Command {
	return cli.Group("batch", "Watch and control commands that run on many servers",
		listBatches(), getBatch(), watchBatch(), pauseBatch(), resumeBatch(), cancelBatch(), retryBatch())
}

func listBatches() *cobra.Command {
	var states []string
	cmd := operator.Command("list", "List batches, newest first", func(ctx context.Context, s *operator.Session, _ []string) error {
		wanted, err := operator.Enums[apiv1.BatchState]("--state", states...)
		if err != nil {
			return err
		}
		batches := client.All(ctx, s.Batches.ListBatches, &apiv1.ListBatchesRequest{States: wanted}, (*apiv1.ListBatchesResponse).GetBatches)
		headings := []string{"ID", "TYPE", "SELECTOR", "STATE", "CREATED", "SERVERS", "WHAT"}
		return operator.List(s, "batches", batches, headings, func(b *apiv1.Batch) []string {
			return []string{
				b.GetId(), b.GetType(), cmp.Or(b.GetSelector(), strings.Join(b.GetServers(), ",")),
				operator.Word(b.GetState()) + operator.If(b.GetRetriedBy() != "", ",retried"),
				operator.Relative(b.GetCreatedAt()), formatCounts(b.GetCounts()), b.GetDescription(),
			}
		})
	})
	cmd.Flags().Var(config.List(&states), "state", "only batches in this `STATE`, such as running or halted")
	return cmd
}

func getBatch() *cobra.Command {
	return operator.Command("get ID", "Show a batch, with equal outcomes grouped", func(ctx context.Context, s *operator.Session, args []string) error {
		batch, err := s.WholeBatch(ctx, args[0])
		if err != nil {
			return err
		}
		if !s.JSON {
			s.Note("batch %s: %s, %s", batch.GetId(), batch.GetType(), progress(batch))
			noteChain(ctx, s, batch)
		}
		return cmp.Or(showBatch(s, batch), checkBatchOutput(s, false, truncatedServers(batch)))
	})
}

func watchBatch() *cobra.Command {
	var timeout time.Duration
	cmd := operator.Command("watch ID", "Follow a batch to its end; the exit code gives its outcome", func(ctx context.Context, s *operator.Session, args []string) error {
		batch, err := s.Batches.GetBatch(ctx, &apiv1.GetBatchRequest{Id: args[0]})
		if err != nil {
			return err
		}
		return followBatch(ctx, s, batch, timeout, false)
	})
	cmd.Aliases = []string{"wait"}
	cmd.Flags().Var(config.Positive(&timeout), "timeout", "stop waiting after this long, with exit code 3 (default never)")
	return cmd
}

func controlCommand(use, short string, call func(context.Context, apiv1.BatchServiceClient, string) (*apiv1.Batch, error)) *cobra.Command {
	return operator.Command(use, short, func(ctx context.Context, s *operator.Session, args []string) error {
		batch, err := call(ctx, s.Batches, args[0])
		if err != nil {
			return err
		}
		return s.Say(batch, "batch %s is %s", batch.GetId(), progress(batch))
	})
}

func pauseBatch() *cobra.Command {
	pause := func(ctx context.Context, batches apiv1.BatchServiceClient, id string) (*apiv1.Batch, error) {
		return batches.PauseBatch(ctx, &apiv1.PauseBatchRequest{Id: id})
	}
	return controlCommand("pause ID", "Let the running jobs finish, and start no others", pause)
}

func resumeBatch() *cobra.Command {
	return controlCommand("resume ID", "Resume a paused batch", func(ctx context.Context, batches apiv1.BatchServiceClient, id string) (*apiv1.Batch, error) {
		return batches.ResumeBatch(ctx, &apiv1.ResumeBatchRequest{Id: id})
	})
}

func cancelBatch() *cobra.Command {
	var reason string
	cmd := controlCommand("cancel ID", "Cancel the current wave's jobs, and skip the other servers", func(ctx context.Context, batches apiv1.BatchServiceClient, id string) (*apiv1.Batch, error) {
		return batches.CancelBatch(ctx, &apiv1.CancelBatchRequest{Id: id, Reason: reason})
	})
	cmd.Flags().StringVar(&reason, "reason", "", "`TEXT` for the audit log")
	return cmd
}
