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
	"github.com/yakgate/yakgate/jobs/engine"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// CreateBatch stores a batch, and returns it once that is durable. The same key
// and the same request return the first batch.
func (s *Service) CreateBatch(
	ctx context.Context, p access.Principal, req *apiv1.CreateBatchRequest,
) (*apiv1.Batch, error) {
	d, err := s.newDraft(p, req)
	if err != nil {
		return nil, err
	}
	return s.create(ctx, d, func(orders map[string]signedOrder) (*selection, error) {
		chosen, err := s.selectTargets(ctx, d)
		if err == nil && len(orders) > len(chosen.candidates) {
			err = fault.Field("orders",
				"are %d, and the batch has %d targets; preview the batch again, and sign one for each target",
				len(orders), len(chosen.candidates))
		}
		return chosen, err
	})
}

// chooser returns the targets of a new batch. It is given the request's orders by server ID.
type chooser func(map[string]signedOrder) (*selection, error)

// create stores a draft, unless its idempotency key already has a batch. Targets are chosen only for
// a new batch, so a repeat works whatever has become of the fleet.
func (s *Service) create(ctx context.Context, d *draft, choose chooser) (*apiv1.Batch, error) {
	var h header
	var targets *stager
	// The targets are chosen and staged once, although a conflict with another creator repeats the transaction.
	stageOnce := sync.OnceValue(func() (err error) {
		targets, err = s.prepare(d, choose)
		if err != nil {
			return err
		}
		return targets.stage(ctx)
	})
	err := store.Update(ctx, s.Store, d.partition(), func(tx *store.Txn) (err error) {
		var repeat bool
		h, repeat, err = s.admit(ctx, tx, d)
		if err != nil || repeat {
			tx.Confirm()
			return err
		}
		if err := stageOnce(); err != nil {
			return err
		}
		if err := targets.finish(ctx, tx); err != nil {
			return err
		}
		h = d.header(len(targets.candidates), targets.set.generation)
		h.batch().Description = engine.Description(d.req.GetType(), string(targets.publicArgs))
		if d.follows != nil {
			if err := s.extend(ctx, tx, d.follows, h); err != nil {
				return err
			}
		}
		return s.saveNew(tx, d, h, targets.publicArgs)
	})
	if targets != nil {
		targets.discardUnused(ctx)
	}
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

// admit makes the checks that need the tenant's other batches, and writes nothing. It reports whether the draft
// is a repeat, and then returns the batch that has its idempotency key.
func (s *Service) admit(ctx context.Context, tx *store.Txn, d *draft) (h header, repeat bool, err error) {
	h, err = s.loadIn(ctx, tx, d.ref)
	switch {
	case fault.Is(err, fault.NotFound):
		return h, false, checkOpenLimit(ctx, tx, d.tenant)
	case err != nil:
		return h, false, err
	}
	return h, true, d.checkRepeat(h)
}

// prepare chooses a draft's targets and checks their orders. It writes nothing.
func (s *Service) prepare(d *draft, choose chooser) (*stager, error) {
	orders, err := d.readOrders()
	if err != nil {
		return nil, err
	}
	chosen, err := choose(orders)
	if err != nil {
		return nil, err
	}
	if len(orders) > 0 {
		now := time.Now()
		for _, c := range chosen.candidates {
			if err := d.checkOrder(orders[c.serverID], c, now); err != nil {
				return nil, err
			}
		}
	}
	return s.newStager(chosen, orders), nil
}

// checkRepeat refuses a draft that is not a repeat of the batch that has its idempotency key.
func (d *draft) checkRepeat(h header) error {
	var why string
	switch {
	case !d.by.MayReadOutputOf(h.batch().GetOrderedBy()):
		// The requests are not compared, because the answer would confirm a guess of the batch's args.
		why = "which this API key did not order; read that batch's state"
	case !d.digests.has(h.record.GetRequestDigest()):
		why = "whose targets, command or options differ; repeat that request exactly"
	default:
		return nil
	}
	return fault.New(fault.Conflict, "the idempotency key %q belongs to batch %s, %s, or use a new key",
		d.req.GetIdempotencyKey(), d.id, why).With("batch_id", d.id)
}

// checkOpenLimit refuses a batch past the tenant's limit. A commit does not check a range that was
// scanned, so it also reads one record, which each creation rewrites. Of two that overlap, one then counts again.
func checkOpenLimit(ctx context.Context, tx *store.Txn, tenant string) error {
	if err := tx.Fetch(ctx, guardPrefix+tenant); err != nil {
		return err
	}
	open, err := tx.Scan(ctx, store.Range{Prefix: openPrefix + tenant + "/", Limit: OpenBatches})
	if len(open) == OpenBatches {
		return fault.New(fault.LimitExceeded,
			"the tenant has %d batches running or paused, which is the limit; wait for one, or cancel some",
			len(open)).After(time.Second)
	}
	return err
}

func (d *draft) header(total int, generation string) header {
	metadata := maps.Clone(d.req.GetMetadata())
	delete(metadata, MetadataKey)
	return header{d.ref, &recordv1.Batch{
		KeyId: d.by.KeyID, Scope: d.scope.String(), RequestDigest: d.digests[0], Generation: generation, FirstId: d.id,
		Batch: &apiv1.Batch{
			Id: d.id, State: running, Counts: &apiv1.BatchCounts{Total: uint32(total), Pending: uint32(total)},
			Type: d.req.GetType(), Selector: d.req.GetSelector(), IdempotencyKey: d.req.GetIdempotencyKey(), TenantId: d.tenant,
			OrderedBy: d.by.Actor(), Metadata: metadata, Plan: d.shownPlan(total), Servers: d.req.GetServers(),
			Signed: len(d.orders) > 0, CreatedAt: timestamppb.Now(),
		},
	}}
}

// saveNew writes the records of a new batch, other than its targets.
func (s *Service) saveNew(tx *store.Txn, d *draft, h header, publicArgs []byte) error {
	encrypted, err := s.encrypt(d.requestKey(), d.req)
	if err != nil {
		return err
	}
	tx.Put(guardPrefix+d.tenant, nil)
	tx.Put(h.listKey(), nil)
	tx.Put(openPrefix+d.path(), nil)
	tx.Hint(createdTopic, nil)
	audit.Append(tx, h.event(audit.BatchCreated, d.by.Actor()))
	request := &recordv1.BatchRequest{SealedRequest: encrypted, PublicArgsJson: string(publicArgs)}
	return errors.Join(
		macrecord.Save(s.Keys, tx, d.requestKey(), request),
		macrecord.Save(s.Keys, tx, d.key(), h.record),
	)
}
