package batch

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/fleet"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// RetryBatch makes a new batch from the servers that still need the command, after all the batches of a chain.
func (s *Service) RetryBatch(
	ctx context.Context, p access.Principal, req *apiv1.RetryBatchRequest,
) (*apiv1.Batch, error) {
	r, err := s.newRetry(ctx, p, req)
	if err != nil {
		return nil, err
	}
	return s.create(ctx, r.draft, func(orders map[string]signedOrder) (*selection, error) {
		chosen, err := s.selectForRetry(ctx, r, orders)
		switch {
		case err != nil:
			return nil, err
		case len(chosen.candidates) == 0:
			return nil, r.nothingLeft()
		case r.asked.batch().GetSigned() && len(orders) == 0:
			return nil, fault.Field("orders", "the batch's orders were signed by the backend, so its retry needs new ones")
		}
		return chosen, nil
	})
}

// PreviewRetry says which servers RetryBatch would reach, and which it would leave out.
func (s *Service) PreviewRetry(
	ctx context.Context, p access.Principal, req *apiv1.PreviewRetryRequest,
) (*apiv1.PreviewRetryResponse, error) {
	r, err := s.newRetry(ctx, p, &apiv1.RetryBatchRequest{
		Id: req.GetId(), IncludeUnknown: req.GetIncludeUnknown(), IncludeSkipped: req.GetIncludeSkipped(),
		IgnoreUnreachable: req.IgnoreUnreachable, MaxFailures: req.GetMaxFailures(),
	})
	if err != nil {
		return nil, err
	}
	preview, err := s.dryRun(ctx, r.draft, func(orders map[string]signedOrder) (*selection, error) {
		return s.selectForRetry(ctx, r, orders)
	})
	if err != nil {
		return nil, err
	}
	preview.Warnings = append(preview.Warnings, r.warnings()...)
	return &apiv1.PreviewRetryResponse{Preview: preview, LeftOut: r.leftOut, LatestId: r.draft.follows.latest().id}, nil
}

// retry is a checked request for a retry.
type retry struct {
	req *apiv1.RetryBatchRequest
	// asked is the batch that the request names.
	asked header
	draft *draft

	// selectForRetry sets the fields below.
	leftOut *apiv1.BatchCounts
	// gone counts the servers that are left out only because they are revoked or decommissioned.
	gone int
	// mayHaveRun counts the chosen servers on which the command may have run.
	mayHaveRun int
}

func (s *Service) newRetry(ctx context.Context, p access.Principal, req *apiv1.RetryBatchRequest) (*retry, error) {
	asked, err := s.find(ctx, p, req.GetId())
	if err != nil {
		return nil, err
	}
	if !p.MayReadOutputOf(asked.batch().GetOrderedBy()) { // the retry would be the caller's, with the same args
		return nil, p.WithheldError("the request of batch " + asked.id)
	}
	again, err := s.request(ctx, asked.ref)
	if err != nil {
		return nil, err
	}
	again.IdempotencyKey = req.GetIdempotencyKey()
	again.Orders = req.GetOrders()
	// The draft's digest covers the plan, so a repeat with another plan is a conflict.
	again.MaxFailures = cmp.Or(strings.TrimSpace(req.GetMaxFailures()), again.GetMaxFailures())
	if req.IgnoreUnreachable != nil {
		again.IgnoreUnreachable = req.GetIgnoreUnreachable()
	}
	delete(again.Metadata, MetadataKey)
	d, err := s.newDraft(p, again)
	if err != nil {
		return nil, err
	}
	d.digests = d.digests.ofRetry(s.Keys, asked.id, req)
	return &retry{req: req, asked: asked, draft: d, leftOut: new(apiv1.BatchCounts)}, nil
}

// selectForRetry returns the servers of a chain that need a retry, in the order in which they will run.
// There may be none.
func (s *Service) selectForRetry(ctx context.Context, r *retry, orders map[string]signedOrder) (_ *selection, err error) {
	d := r.draft
	d.follows, err = s.chainToRetry(ctx, r.asked)
	if err != nil {
		return nil, err
	}
	histories, err := s.histories(ctx, d.follows, orders)
	if err != nil {
		return nil, err
	}
	chosen := newSelection(d)
	for ids := range slices.Chunk(slices.Sorted(maps.Keys(histories)), s.chunk) {
		agents, err := s.Fleet.Records(ctx, d.tenant, ids)
		if err != nil {
			return nil, err
		}
		for _, id := range ids {
			past, agent := histories[id], agents[id]
			switch {
			case d.by.Restricted() && (agent == nil || !d.by.MaySee(fleet.Labels(agent.GetAgent()))):
				// The caller may not learn the server's outcome, so it is not counted either.
			case !r.wants(past.outcome):
				r.leaveOut(past.outcome)
			case !mayBeTarget(agent):
				r.leaveOut(past.outcome)
				r.gone++
			case past.keyUsed:
				return nil, fault.Field("orders",
					"the one for %s has the key of an earlier try; sign it with a new key", agent.GetAgent().GetName())
			default:
				if err := chosen.add(agent); err != nil {
					return nil, err
				}
				if past.outcome == targetUnknown {
					r.mayHaveRun++
				}
			}
		}
	}
	// An offline canary would halt every retry, whatever its budget.
	d.mostCanaries = chosen.reachable()
	chosen.sort()
	return chosen, nil
}

// wants reports whether the request asks for the servers that have an outcome.
func (r *retry) wants(outcome apiv1.TargetState) bool {
	switch outcome {
	case targetSucceeded:
		return false
	case targetUnknown:
		return r.req.GetIncludeUnknown()
	case targetSkipped, targetCancelled:
		return r.req.GetIncludeSkipped()
	}
	return true
}

func (r *retry) leaveOut(outcome apiv1.TargetState) {
	r.leftOut.Total++
	*countOf(r.leftOut, outcome)++
}

// nothingLeft is the error for a retry that has no targets. It says what would give it some.
func (r *retry) nothingLeft() error {
	c, text := r.leftOut, "no target of the batch or of its retries needs a retry"
	if n := c.GetSkipped() + c.GetCancelled(); n > 0 && !r.req.GetIncludeSkipped() {
		text += fmt.Sprintf("; include_skipped adds the %s that it skipped or cancelled", servers(int(n)))
	}
	if n := c.GetUnknown(); n > 0 && !r.req.GetIncludeUnknown() {
		text += fmt.Sprintf("; include_unknown adds the %s on which the command may have run", servers(int(n)))
	}
	if r.gone > 0 {
		text += fmt.Sprintf("; it leaves out %s whose agent is revoked or decommissioned", servers(r.gone))
	}
	return fault.New(fault.WrongState, "%s", text)
}

func (r *retry) warnings() (warnings []string) {
	if r.mayHaveRun > 0 {
		warnings = append(warnings, fmt.Sprintf("the command may have run already on %s", servers(r.mayHaveRun)))
	}
	if r.gone > 0 {
		warnings = append(warnings,
			fmt.Sprintf("the retry leaves out %s whose agent is revoked or decommissioned", servers(r.gone)))
	}
	if r.asked.batch().GetSigned() {
		warnings = append(warnings, "the backend signed the batch's orders, so the retry needs a new order for each target")
	}
	return warnings
}
