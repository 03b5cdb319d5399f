package jobcmd

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/remedy"
	"github.com/yakgate/yakgate/internal/cli/operator"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// followBatch shows a batch's progress until it ends, and then its outcomes.
func followBatch(ctx context.Context, s *operator.Session, batch *apiv1.Batch, timeout time.Duration, wholeOutput bool) error {
	noteStart(s, batch)
	waiting, cancel := withOptionalTimeout(ctx, timeout)
	defer cancel()
	shown := ""
	batch, err := awaitBatch(waiting, s, batch, func(latest *apiv1.Batch) {
		// The end of a batch that did not succeed is reported once, as the error.
		endedBadly := client.BatchEnded(latest) && latest.GetState() != apiv1.BatchState_BATCH_STATE_SUCCEEDED
		if progress(latest) != shown && !endedBadly {
			shown = progress(latest)
			s.Note("%s", shown)
		}
	})
	if err != nil && s.JSON {
		return cmp.Or(s.PrintJSON(batch), err)
	}
	if err != nil {
		return err
	}
	batch, err = wholeBatch(ctx, s, batch.GetId())
	if err != nil {
		return err
	}
	err = cmp.Or(showBatch(s, batch), batchError(s, batch))
	return cmp.Or(err, checkBatchOutput(s, wholeOutput && err == nil, truncatedServers(batch)))
}

func noteStart(s *operator.Session, batch *apiv1.Batch) {
	total := batch.GetCounts().GetTotal()
	s.Note("batch %s: %s on %d server%s", batch.GetId(), batch.GetType(), total, operator.If(total != 1, "s"))
}

// awaitBatch calls seen with each change of a batch, until the batch ends. It returns the batch as it was last
// seen, with an error if the batch has not ended.
func awaitBatch(ctx context.Context, s *operator.Session, batch *apiv1.Batch, seen func(*apiv1.Batch)) (*apiv1.Batch, error) {
	id := batch.GetId()
	why := "stopped waiting"
	for latest, err := range s.WatchBatch(ctx, id) {
		if err != nil {
			if ctx.Err() == nil {
				why = remedy.ForCLI(err).Error()
			}
			break
		}
		batch = latest
		seen(batch)
	}
	if client.BatchEnded(batch) {
		return batch, nil
	}
	return batch, fault.New(fault.OutcomeUnknown, "%s; batch %s was %s, and goes on\nfollow it with %s\nstop it with %s",
		why, id, operator.Word(batch.GetState()), s.Hint("batch watch", id), s.Hint("batch cancel", id))
}

// wholeBatch reads all the outcomes of a batch that has ended.
func wholeBatch(ctx context.Context, s *operator.Session, id string) (*apiv1.Batch, error) {
	batch, err := s.WholeBatch(ctx, id)
	if err != nil {
		return nil, fmt.Errorf("batch %s has ended, and its outcomes could not be read: %w", id, err)
	}
	return batch, nil
}

// batchError returns the error with which a command that followed a batch exits. It is nil only if the batch
// succeeded on every server.
func batchError(s *operator.Session, batch *apiv1.Batch) error {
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
	return fault.New(code, "batch %s did not succeed on every server: %s%s", batch.GetId(), progress(batch), nextStep(s, batch))
}

// nextStep says how to go on with a batch that did not succeed. It never suggests running a command again where
// the command may have run.
func nextStep(s *operator.Session, batch *apiv1.Batch) string {
	counts := batch.GetCounts()
	switch {
	case batch.GetRetriedBy() != "":
		return "\nit has been retried; see " + s.Hint("batch get", batch.GetRetriedBy())
	case batch.GetRetryOf() != "":
		return "" // What is left depends on the whole chain, which noteChain reports.
	case batch.GetSigned() || batch.GetState() == apiv1.BatchState_BATCH_STATE_CANCELLED:
		return ""
	case counts.GetSkipped() > 0:
		return "\nrun the rest with " + s.Hint("batch retry", batch.GetId(), "--include-skipped")
	case counts.GetFailed()+counts.GetOffline() > 0:
		return "\nretry it with " + s.Hint("batch retry", batch.GetId())
	}
	return ""
}
