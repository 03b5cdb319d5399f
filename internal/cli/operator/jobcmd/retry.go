package jobcmd

import (
	"cmp"
	"context"
	"strings"

	"github.com/google/uuid"
	"github.com/spf13/cobra"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/cli/config"
	"github.com/yakgate/yakgate/internal/cli/operator"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

func retryBatch() *cobra.Command {
	var (
		req             apiv1.RetryBatchRequest
		detach, preview bool
		ignore          bool
		cmd             *cobra.Command
	)
	cmd = operator.Command("retry ID", "Run a new batch on the servers that failed or could not be reached, and that no retry has finished", func(ctx context.Context, s *operator.Session, args []string) error {
		req.Id = args[0]
		if cmd.Flags().Changed("ignore-unreachable") {
			req.IgnoreUnreachable = &ignore
		}
		if preview {
			return previewRetry(ctx, s, &req)
		}
		req.IdempotencyKey = cmp.Or(req.GetIdempotencyKey(), uuid.NewString())
		batch, err := s.Batches.RetryBatch(ctx, &req)
		if err != nil {
			failure := fault.From(withKeyHint(err))
			failure.Message = retryFlagNames.Replace(failure.Message)
			return failure
		}
		if detach {
			return s.Say(batch, "%s", batch.GetId())
		}
		defer noteChain(ctx, s, batch)
		return followBatch(ctx, s, batch, 0, false)
	})
	flags := cmd.Flags()
	flags.Var(config.NotEmpty(&req.IdempotencyKey), "key", "the new batch's idempotency `KEY` (default random)")
	flags.BoolVar(&req.IncludeUnknown, "include-unknown", false, "also the servers on which the command may have run")
	flags.BoolVar(&req.IncludeSkipped, "include-skipped", false, "also the servers that were skipped or cancelled")
	flags.BoolVar(&ignore, "ignore-unreachable", false, "offline, silent and unknown servers do not count as failures (default as in the batch)")
	flags.Var(config.NotEmpty(&req.MaxFailures), "max-failures", "start no wave once more than `N` or N% have failed (default as in the batch)")
	flags.BoolVar(&preview, "preview", false, "list the servers that the retry would reach, and run nothing")
	flags.BoolVar(&detach, "detach", false, "print the ID, and do not wait")
	return cmd
}

// retryFlagNames puts the flags in place of the fields that the gateway's errors suggest.
var retryFlagNames = strings.NewReplacer("include_skipped", "--include-skipped", "include_unknown", "--include-unknown")

// noteChain says how a batch is linked to its retries, and what all of them have done together. One batch's
// outcomes do not show the servers that only another batch of the chain had.
func noteChain(ctx context.Context, s *operator.Session, batch *apiv1.Batch) {
	if earlier := batch.GetRetryOf(); earlier != "" {
		s.Note("it retries batch %s", earlier)
	}
	if later := batch.GetRetriedBy(); later != "" {
		s.Note("batch %s retries it", later)
	}
	if batch.GetRetryOf() == "" && batch.GetRetriedBy() == "" {
		return
	}
	// This fails while a batch of the chain is open, and for a key that may not retry.
	chain, err := s.Batches.PreviewRetry(ctx, &apiv1.PreviewRetryRequest{Id: batch.GetId()})
	if err != nil {
		return
	}
	counts := cmp.Or(chain.GetLeftOut(), new(apiv1.BatchCounts))
	counts.Failed += uint32(len(chain.GetPreview().GetTargets()))
	s.Note("the batch and its retries together: %s", formatCounts(counts))
	if counts.GetSkipped()+counts.GetCancelled() > 0 {
		s.Note("run the rest with %s", s.Hint("batch retry", chain.GetLatestId(), "--include-skipped"))
		if c := batch.GetCounts(); c.GetOffline()+c.GetSilent() > 0 && !batch.GetPlan().GetIgnoreUnreachable() {
			s.Note("add --ignore-unreachable, or the servers that cannot be reached may halt it again")
		}
	} else if len(chain.GetPreview().GetTargets()) > 0 {
		s.Note("retry those that failed with %s", s.Hint("batch retry", chain.GetLatestId()))
	}
}
