package batch

import (
	"context"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/jobs"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// RetryBatch makes a new batch from the targets of an ended batch that need a retry.
func (s *Service) RetryBatch(
	ctx context.Context, p access.Principal, req *apiv1.RetryBatchRequest,
) (*apiv1.Batch, error) {
	old, err := s.find(ctx, p, req.GetId())
	if err != nil {
		return nil, err
	}
	if !p.MayReadOutputOf(old.batch().GetOrderedBy()) { // the retry would be the caller's, with the same args
		return nil, p.WithheldError("the request of batch " + old.id)
	}
	if !old.ended() {
		return nil, fault.New(fault.WrongState,
			"the batch is %s, and only one that has ended can be retried; wait for it, or cancel it", old.stateName())
	}
	if old.batch().GetSigned() && len(req.GetOrders()) == 0 {
		return nil, fault.Field("orders", "the batch's orders were signed by the backend, so its retry needs new ones")
	}
	again, err := s.request(ctx, old.ref)
	if err != nil {
		return nil, err
	}
	again.IdempotencyKey = req.GetIdempotencyKey()
	again.Orders = req.GetOrders()
	delete(again.Metadata, MetadataKey)
	d, err := s.newDraft(p, again)
	if err != nil {
		return nil, err
	}
	d.retryOf = old.id
	d.digests = d.digests.ofRetry(s.Keys, old.id, req)
	return s.create(ctx, d, func(orders map[string]signedOrder) (*selection, error) {
		return s.selectForRetry(ctx, d, old, req, orders)
	})
}

// selectForRetry returns the targets of an ended batch that need a retry, in the order in which they will run.
func (s *Service) selectForRetry(
	ctx context.Context, d *draft, old header, req *apiv1.RetryBatchRequest, orders map[string]signedOrder,
) (*selection, error) {
	chosen := newSelection(d)
	for from, total := 0, old.plan().Total; from < total; from += s.chunk {
		targets, err := s.targets(ctx, old, from, min(from+s.chunk, total))
		if err != nil {
			return nil, err
		}
		records, err := s.jobsOf(ctx, targets)
		if err != nil {
			return nil, err
		}
		var ids []string
		for i, stored := range targets {
			t := old.shown(stored)
			if !needsRetry(t.GetState(), records[i].GetJob(), req) {
				continue
			}
			if orders[t.GetServerId()].content.GetIdempotencyKey() == stored.GetJobKey() {
				return nil, fault.Field("orders",
					"the one for %s has the key of the first try; sign it with a new key", t.GetName())
			}
			ids = append(ids, t.GetServerId())
		}
		agents, err := s.Fleet.Records(ctx, d.tenant, ids)
		if err != nil {
			return nil, err
		}
		for _, id := range ids {
			if err := chosen.add(agents[id]); err != nil {
				return nil, err
			}
		}
	}
	if len(chosen.candidates) == 0 {
		return nil, fault.New(fault.WrongState, "no target of the batch needs a retry; those that were skipped, "+
			"or on which the command may have run, are taken only with include_skipped or include_unknown")
	}
	chosen.sort()
	return chosen, nil
}

// needsRetry decides by the job's present state, because its result may have come after the
// batch gave up on it.
func needsRetry(state apiv1.TargetState, job *apiv1.Job, req *apiv1.RetryBatchRequest) bool {
	switch {
	case state == targetSucceeded, job.GetState() == lifecycle.Succeeded:
		return false
	case job == nil && (state == targetSilent || state == targetUnknown), job != nil && !jobs.Final(job.GetState()):
		return req.GetIncludeUnknown()
	case state == targetSkipped, state == targetCancelled:
		return req.GetIncludeSkipped()
	}
	return true
}
