package console

import (
	"slices"

	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// chain is a batch together with its retries.
type chain struct {
	// Batches are in the order in which they ran. Partial is set if the chain has others, which could not be read.
	Batches []*apiv1.Batch
	Partial bool
	// Succeeded counts the servers on which any of the batches succeeded, out of Total.
	Succeeded, Total uint32
	// Finished is set if no server is left to retry.
	Finished bool
}

// Latest returns the chain's newest batch.
func (c *chain) Latest() *apiv1.Batch { return c.Batches[len(c.Batches)-1] }

// batchSummary reads a batch without its targets and jobs. It returns nil if the user sees no batch with that ID.
func (v *request) batchSummary(id string) (*apiv1.Batch, error) {
	if !isWholeID(id) {
		return nil, nil
	}
	list, err := v.batches.ListBatches(v.ctx, &apiv1.ListBatchesRequest{IdPrefix: id, PageSize: 1})
	if len(list.GetBatches()) == 0 {
		return nil, err
	}
	return list.GetBatches()[0], nil
}

// chainOf follows a batch's links in both directions, and adds up the batches' own counts.
func (v *request) chainOf(b *apiv1.Batch) (*chain, error) {
	later, err := v.followLinks(b, (*apiv1.Batch).GetRetriedBy)
	if err != nil {
		return nil, err
	}
	earlier, err := v.followLinks(b, (*apiv1.Batch).GetRetryOf)
	if err != nil {
		return nil, err
	}
	slices.Reverse(earlier)
	c := &chain{Batches: slices.Concat(earlier, []*apiv1.Batch{b}, later)}
	c.Partial = c.Batches[0].GetRetryOf() != "" || c.Latest().GetRetriedBy() != ""
	c.Total = c.Batches[0].GetCounts().GetTotal()
	for _, each := range c.Batches {
		c.Succeeded += each.GetCounts().GetSucceeded()
	}
	c.Finished = !c.Partial && c.Succeeded >= c.Total
	return c, nil
}

func (v *request) followLinks(from *apiv1.Batch, link func(*apiv1.Batch) string) (found []*apiv1.Batch, err error) {
	for len(found) < ConsoleChainLinks {
		from, err = v.batchSummary(link(from))
		if from == nil {
			return found, err
		}
		found = append(found, from)
	}
	return found, nil
}

// countExactly corrects a chain's figures with the preview of a retry, which knows of results that came after their
// batch had ended, and of agents that have left the fleet. That reads every target, so a large chain keeps its figures.
func (v *request) countExactly(c *chain) error {
	if c.Total > ConsoleChainTargets || c.Latest().GetFinishedAt() == nil || v.may("BatchService/PreviewRetry") != nil {
		return nil //nolint:nilerr // the page then shows the counts that the batches have recorded
	}
	rest, err := v.batches.PreviewRetry(v.ctx, &apiv1.PreviewRetryRequest{
		Id: c.Latest().GetId(), IncludeSkipped: true, IncludeUnknown: true,
	})
	if err != nil {
		if fault.FromStatus(err).Code == fault.Unauthorized {
			return err
		}
		return nil // This key cannot retry the chain now, so the batches' own counts stand.
	}
	left := uint32(len(rest.GetPreview().GetTargets()))
	c.Succeeded = rest.GetLeftOut().GetSucceeded()
	c.Total = left + rest.GetLeftOut().GetTotal()
	c.Finished = left == 0
	return nil
}
