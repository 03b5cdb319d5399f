package jobcmd

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/google/uuid"
	"github.com/spf13/cobra"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/remedy"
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
		return operator.List(s, "batches", batches, []string{"ID", "TYPE", "SELECTOR", "STATE", "CREATED", "SERVERS"}, func(b *apiv1.Batch) []string {
			return []string{b.GetId(), b.GetType(), b.GetSelector(), operator.Word(b.GetState()), operator.Relative(b.GetCreatedAt()), formatCounts(b.GetCounts())}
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
		}
		return showBatch(s, batch)
	})
}

func watchBatch() *cobra.Command {
	var timeout time.Duration
	cmd := operator.Command("watch ID", "Follow a batch to its end; the exit code gives its outcome", func(ctx context.Context, s *operator.Session, args []string) error {
		batch, err := s.Batches.GetBatch(ctx, &apiv1.GetBatchRequest{Id: args[0]})
		if err != nil {
			return err
		}
		return followBatch(ctx, s, batch, timeout)
	})
	cmd.Aliases = []string{"wait"}
	cmd.Flags().Var(config.Positive(&timeout), "timeout", "stop waiting after this long, with exit code 3 (default never)")
	return cmd
}

func followBatch(ctx context.Context, s *operator.Session, batch *apiv1.Batch, timeout time.Duration) error {
	id := batch.GetId()
	s.Note("batch %s: %s on %d server%s", id, batch.GetType(), batch.GetCounts().GetTotal(), operator.If(batch.GetCounts().GetTotal() != 1, "s"))
	waiting, cancel := withOptionalTimeout(ctx, timeout)
	defer cancel()
	why := "stopped waiting"
	shown := ""
	for latest, err := range s.WatchBatch(waiting, id) {
		if err != nil {
			if waiting.Err() == nil {
				why = remedy.ForCLI(err).Error()
			}
			break
		}
		batch = latest
		if progress(batch) != shown {
			shown = progress(batch)
			s.Note("%s", shown)
		}
	}
	if !client.BatchEnded(batch) {
		err := fault.New(fault.OutcomeUnknown, "%s; batch %s was %s, and goes on\nfollow it with %s\nstop it with %s",
			why, id, operator.Word(batch.GetState()), s.Hint("batch watch", id), s.Hint("batch cancel", id))
		if s.JSON {
			return cmp.Or(s.PrintJSON(batch), error(err))
		}
		return err
	}
	batch, err := s.WholeBatch(ctx, id)
	if err != nil {
		return fmt.Errorf("batch %s has ended, and its outcomes could not be read: %w", id, err)
	}
	return cmp.Or(showBatch(s, batch), batchError(batch))
}

// batchError returns the error with which a command that followed a batch exits. It is nil only if the batch
// succeeded on every server.
func batchError(batch *apiv1.Batch) error {
	counts := batch.GetCounts()
	code := fault.ExecutionFailed
	switch {
	case batch.GetState() == apiv1.BatchState_BATCH_STATE_SUCCEEDED:
		return nil
	case batch.GetState() == apiv1.BatchState_BATCH_STATE_CANCELLED:
		code = fault.Cancelled
	case counts.GetUnknown() > 0 && counts.GetSucceeded()+counts.GetUnknown() == counts.GetTotal():
		code = fault.OutcomeUnknown
	}
	return fault.New(code, "batch %s did not succeed on every server: %s", batch.GetId(), formatCounts(counts))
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

func retryBatch() *cobra.Command {
	var (
		req    apiv1.RetryBatchRequest
		detach bool
	)
	cmd := operator.Command("retry ID", "Run a new batch on the servers that failed or could not be reached", func(ctx context.Context, s *operator.Session, args []string) error {
		req.Id = args[0]
		req.IdempotencyKey = cmp.Or(req.GetIdempotencyKey(), uuid.NewString())
		batch, err := s.Batches.RetryBatch(ctx, &req)
		if err != nil {
			return withKeyHint(err)
		}
		if detach {
			return s.Say(batch, "%s", batch.GetId())
		}
		return followBatch(ctx, s, batch, 0)
	})
	flags := cmd.Flags()
	flags.Var(config.NotEmpty(&req.IdempotencyKey), "key", "the new batch's idempotency `KEY` (default random)")
	flags.BoolVar(&req.IncludeUnknown, "include-unknown", false, "also the servers on which the command may have run")
	flags.BoolVar(&req.IncludeSkipped, "include-skipped", false, "also the servers that were skipped or cancelled")
	flags.BoolVar(&detach, "detach", false, "print the ID, and do not wait")
	return cmd
}
