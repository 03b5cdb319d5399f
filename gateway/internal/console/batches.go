package console

import (
	"fmt"
	"slices"

	"github.com/yakgate/yakgate/gateway/internal/console/ui"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

type batchesView struct {
	basePage
	*apiv1.ListBatchesResponse
}

func batchesPage(v *request) (view, error) {
	list, err := v.batches.ListBatches(v.ctx, &apiv1.ListBatchesRequest{PageSize: rowsPerPage, PageToken: v.text("page")})
	return &batchesView{v.livePage("batches", "Batches", steady), list}, err
}

type batchView struct {
	basePage
	Batch    *apiv1.Batch
	Waves    []ui.Wave
	Outcomes []ui.Outcome
	// Spent is how many targets count against the failure budget.
	Spent   uint32
	Targets []ui.Target
	Next    string
	// Contradicted are the targets, among the first, whose agents disagreed with an operator's verdict.
	Contradicted []ui.Target
	// Chain is nil unless the batch is a retry, or has been retried.
	Chain *chain
}

// Unfinished reports whether a retry would have something to do, and could start now.
func (p *batchView) Unfinished() bool {
	if p.Chain != nil {
		return !p.Chain.Finished && p.Chain.Latest().GetFinishedAt() != nil
	}
	return p.Batch.GetFinishedAt() != nil &&
		(p.Batch.GetState() != apiv1.BatchState_BATCH_STATE_SUCCEEDED || len(p.Contradicted) > 0)
}

func batchPage(v *request) (view, error) {
	b, err := v.batches.GetBatch(v.ctx, &apiv1.GetBatchRequest{Id: v.r.PathValue("id")})
	if err != nil {
		return nil, err
	}
	counts := b.GetCounts()
	targets := ui.BatchTargets(b.GetTargets(), b.GetJobs())
	page := &batchView{
		basePage: v.livePage("batch", "Batch of "+b.GetType(), quick), Batch: b,
		Waves: ui.WavesOf(targets), Outcomes: ui.OutcomesOf(b), Spent: counts.GetFailed(),
	}
	page.Contradicted = slices.DeleteFunc(slices.Clone(targets), func(t ui.Target) bool { return t.State != "contradicted" })
	if b.GetRetryOf() != "" || b.GetRetriedBy() != "" {
		change := fmt.Sprint(b.GetState(), b.GetRetriedBy(), counts.GetSucceeded())
		page.Chain, err = v.kept().chain.get(change, func() (*chain, error) {
			c, err := v.chainOf(b)
			if err != nil {
				return nil, err
			}
			return c, v.countExactly(c)
		})
		if err != nil {
			return nil, err
		}
	}
	if !b.GetPlan().GetIgnoreUnreachable() {
		page.Spent += counts.GetOffline() + counts.GetSilent() + counts.GetUnknown()
	}
	if b.GetFinishedAt() != nil {
		page.Refresh = slow
	} else if counts.GetTotal() > rowsPerPage {
		page.Refresh = steady
	}
	states, err := enums[apiv1.TargetState](v, "state", "TARGET_STATE_", apiv1.TargetState_value)
	if err != nil {
		return nil, err
	}
	list, err := v.batches.ListBatchTargets(v.ctx, &apiv1.ListBatchTargetsRequest{
		Id: b.GetId(), States: states, PageSize: rowsPerPage, PageToken: v.text("page"),
	})
	page.Targets = ui.BatchTargets(list.GetTargets(), b.GetJobs())
	page.Next = list.GetNextPageToken()
	return page, err
}

func actOnBatch(v *request) (_ view, err error) {
	var b *apiv1.Batch
	switch id := v.r.PathValue("id"); v.r.PathValue("action") {
	case "pause":
		b, err = v.batches.PauseBatch(v.ctx, &apiv1.PauseBatchRequest{Id: id})
	case "resume":
		b, err = v.batches.ResumeBatch(v.ctx, &apiv1.ResumeBatchRequest{Id: id})
	case "cancel":
		b, err = v.batches.CancelBatch(v.ctx, &apiv1.CancelBatchRequest{Id: id, Reason: v.text("reason")})
	default:
		return noSuchPage(v)
	}
	return v.goTo(err, "batches", b.GetId())
}
