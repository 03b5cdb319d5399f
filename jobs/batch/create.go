package batch

import (
	"context"
	"errors"
	"maps"
	"sync"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// PreviewBatch checks a request, and says which servers it would reach in which wave.
func (s *Service) PreviewBatch(
	ctx context.Context, p access.Principal, req *apiv1.PreviewBatchRequest,
) (*apiv1.PreviewBatchResponse, error) {
	d, err := s.newDraft(p, req.GetBatch())
	if err != nil {
		return nil, err
	}
	agents, err := s.selectTargets(ctx, d)
	if err != nil {
		return nil, err
	}
	if _, err := d.validateForAgents(agents); err != nil {
		return nil, err
	}
	preview := &apiv1.PreviewBatchResponse{Plan: d.shownPlan(len(agents)), TenantId: p.TenantID}
	plan := d.plan(len(agents))
	for i, agent := range agents {
		a := agent.GetAgent()
		preview.Targets = append(preview.Targets, &apiv1.PreviewTarget{
			ServerId: a.GetServerId(), Name: a.GetName(), State: a.GetState(), Connected: a.GetConnected(),
			Wave: uint32(plan.WaveOf(i)),
		})
	}
	return preview, nil
}

// CreateBatch stores a batch, and returns it once that is durable. The same key
// and the same request return the first batch.
func (s *Service) CreateBatch(
	ctx context.Context, p access.Principal, req *apiv1.CreateBatchRequest,
) (*apiv1.Batch, error) {
	d, err := s.newDraft(p, req)
	if err != nil {
		return nil, err
	}
	return s.create(ctx, d, func(orders map[string]signedOrder) ([]*recordv1.Agent, error) {
		agents, err := s.selectTargets(ctx, d)
		if err == nil && len(orders) > len(agents) {
			err = fault.Field("orders",
				"are %d, and the selector matches %d agents; preview the batch again, and sign one for each target",
				len(orders), len(agents))
		}
		return agents, err
	})
}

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
	return s.create(ctx, d, func(orders map[string]signedOrder) ([]*recordv1.Agent, error) {
		targets, err := s.targets(ctx, old.ref, 0, old.plan().Total)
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
		agents, err := s.orderTargets(ctx, d, ids)
		if err == nil && len(agents) == 0 {
			err = fault.New(fault.WrongState, "no target of the batch needs a retry; those that were skipped, "+
				"or on which the command may have run, are taken only with include_skipped or include_unknown")
		}
		return agents, err
	})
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

// create stores a draft, unless its idempotency key already has a batch. Targets are chosen only for
// a new batch, so a repeat works whatever has become of the fleet.
func (s *Service) create(
	ctx context.Context, d *draft, choose func(map[string]signedOrder) ([]*recordv1.Agent, error),
) (*apiv1.Batch, error) {
	var h header
	// The targets are chosen once, although a conflict with another creator repeats the transaction.
	var orders map[string]signedOrder
	var agents []*recordv1.Agent
	chooseOnce := sync.OnceValue(func() (err error) {
		orders, err = d.readOrders()
		if err == nil {
			agents, err = choose(orders)
		}
		return err
	})
	err := store.Update(ctx, s.Store, d.partition(), func(tx *store.Txn) (err error) {
		h, err = s.loadIn(ctx, tx, d.ref)
		if !fault.Is(err, fault.NotFound) {
			if err == nil {
				err = d.checkRepeat(h)
			}
			tx.Confirm()
			return err
		}
		if err := checkOpenLimit(ctx, tx, d.tenant); err != nil {
			return err
		}
		if err := chooseOnce(); err != nil {
			return err
		}
		h = d.header(len(agents))
		return s.saveNew(tx, d, h, agents, orders)
	})
	if errors.Is(err, store.ErrUnknown) {
		return nil, fault.Retry(fault.Unavailable,
			"%w. The batch may or may not be stored: send it again with the same idempotency key", err).
			With("idempotency_key", d.req.GetIdempotencyKey())
	}
	if err != nil {
		return nil, err
	}
	return s.describe(ctx, d.by, h)
}

// checkRepeat refuses a draft that is not a repeat of the batch that has its idempotency key.
func (d *draft) checkRepeat(h header) error {
	var why string
	switch {
	case !d.by.MayReadOutputOf(h.batch().GetOrderedBy()):
		// The requests are not compared, because the answer would confirm a guess of the batch's args.
		why = "which this API key did not order; read that batch's state"
	case !d.digests.has(h.record.GetRequestDigest()):
		why = "whose selector, command or options differ; repeat that request exactly"
	default:
		return nil
	}
	return fault.New(fault.Conflict, "the idempotency key %q belongs to batch %s, %s, or use a new key",
		d.req.GetIdempotencyKey(), d.id, why).With("batch_id", d.id)
}

// checkOpenLimit refuses a batch past the tenant's limit. A commit does not check a range that was
// scanned, so each creation also reads and rewrites one record. Of two that overlap, one then counts again.
func checkOpenLimit(ctx context.Context, tx *store.Txn, tenant string) error {
	if err := tx.Fetch(ctx, guardPrefix+tenant); err != nil {
		return err
	}
	tx.Put(guardPrefix+tenant, nil)
	open, err := tx.Scan(ctx, store.Range{Prefix: openPrefix + tenant + "/", Limit: OpenBatches})
	if len(open) == OpenBatches {
		return fault.New(fault.LimitExceeded,
			"the tenant has %d batches running or paused, which is the limit; wait for one, or cancel some",
			len(open)).After(time.Second)
	}
	return err
}

func (d *draft) header(total int) header {
	metadata := maps.Clone(d.req.GetMetadata())
	delete(metadata, MetadataKey)
	return header{d.ref, &recordv1.Batch{
		KeyId: d.by.KeyID, Scope: d.scope.String(), RequestDigest: d.digests[0],
		Batch: &apiv1.Batch{
			Id: d.id, State: running, Counts: &apiv1.BatchCounts{Total: uint32(total), Pending: uint32(total)},
			Type: d.req.GetType(), Selector: d.req.GetSelector(), IdempotencyKey: d.req.GetIdempotencyKey(), TenantId: d.tenant,
			OrderedBy: d.by.Actor(), Metadata: metadata, Plan: d.shownPlan(total), RetryOf: d.retryOf,
			Signed: len(d.orders) > 0, CreatedAt: timestamppb.Now(),
		},
	}}
}

// saveNew writes all the records of a new batch.
func (s *Service) saveNew(
	tx *store.Txn, d *draft, h header, agents []*recordv1.Agent, orders map[string]signedOrder,
) error {
	public, err := d.validateForAgents(agents)
	if err != nil {
		return err
	}
	plan := h.plan()
	now := time.Now()
	for i, agent := range agents {
		a := agent.GetAgent()
		t := &recordv1.BatchTarget{
			JobKey: "batch/" + d.id,
			Target: &apiv1.BatchTarget{
				ServerId: a.GetServerId(), Name: a.GetName(), State: targetPending, Wave: uint32(plan.WaveOf(i)),
			},
		}
		if order := orders[a.GetServerId()]; len(orders) > 0 {
			if err := d.checkOrder(order, agent, now); err != nil {
				return err
			}
			t.JobKey = order.content.GetIdempotencyKey()
			t.SealedOrder, err = s.encrypt(d.targetKey(i), order.BatchOrder)
			if err != nil {
				return err
			}
		}
		if err := macrecord.Save(s.Keys, tx, d.targetKey(i), t); err != nil {
			return err
		}
	}
	encrypted, err := s.encrypt(d.requestKey(), d.req)
	if err != nil {
		return err
	}
	tx.Put(h.listKey(), nil)
	tx.Put(openPrefix+d.path(), nil)
	tx.Hint(createdTopic, nil)
	audit.Append(tx, h.event(audit.BatchCreated, d.by.Actor()))
	return errors.Join(
		macrecord.Save(s.Keys, tx, d.requestKey(), &recordv1.BatchRequest{SealedRequest: encrypted, PublicArgsJson: string(public)}),
		macrecord.Save(s.Keys, tx, d.key(), h.record),
	)
}
