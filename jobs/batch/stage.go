package batch

import (
	"context"
	"crypto/rand"
	"strconv"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// generationLength is how many random characters a generation has. Each holds five bits.
const generationLength = 12

// stager writes the targets of a new batch.
//
// The commit that creates the batch writes the last chunk of targets. Any other chunks are staged before it,
// in commits of their own, and nothing reads them until the batch exists. A marker record lets the cleanup
// worker find staged targets after a crash. Each commit checks that the marker is still there, and the last
// one deletes it. So staged targets are either part of a batch or discarded, and never both. The marker holds
// the number of staged targets, so a commit also notices if a failover has undone an earlier one.
type stager struct {
	*Service
	*selection
	set    targetSet
	orders map[string]signedOrder
	// marker is the key of the marker. It is empty if no target has been staged.
	marker string
	// staged is how many targets have been staged.
	staged int
}

func (s *Service) newStager(chosen *selection, orders map[string]signedOrder) *stager {
	set := targetSet{chosen.draft.ref, rand.Text()[:generationLength]}
	return &stager{Service: s, selection: chosen, set: set, orders: orders}
}

// stage commits every chunk but the last.
func (w *stager) stage(ctx context.Context) error {
	for ; len(w.candidates)-w.staged > w.chunk; w.staged += w.chunk {
		if w.staged == 0 {
			w.marker = stagedPrefix + timeKey(time.Now()) + "/" + w.set.path()
		}
		err := store.Update(ctx, w.Store, w.draft.partition(), func(tx *store.Txn) error {
			err := w.saveChunk(ctx, tx)
			tx.Put(w.marker, []byte(strconv.Itoa(w.staged+w.chunk)))
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// finish adds the last chunk to the commit that creates the batch.
func (w *stager) finish(ctx context.Context, tx *store.Txn) error {
	if err := w.saveChunk(ctx, tx); err != nil {
		return err
	}
	if w.marker != "" {
		tx.Delete(w.marker)
	}
	return nil
}

// saveChunk writes the chunk that follows the staged targets, unless those have been discarded.
func (w *stager) saveChunk(ctx context.Context, tx *store.Txn) error {
	if w.staged > 0 {
		count, found, err := tx.Get(ctx, w.marker)
		if err != nil {
			return err
		}
		if !found {
			return fault.Retry(fault.Unavailable,
				"storing the batch's targets took more than %s, so the batch was not created; send it again",
				StagingTimeout)
		}
		if string(count) != strconv.Itoa(w.staged) {
			return fault.Retry(fault.Unavailable,
				"the store has lost some of the batch's targets, so the batch was not created; send it again")
		}
	}
	plan := w.draft.plan(len(w.candidates))
	for position := w.staged; position < min(w.staged+w.chunk, plan.Total); position++ {
		c, key := w.candidates[position], w.set.key(position)
		t := &recordv1.BatchTarget{
			JobKey: "batch/" + w.draft.id,
			Target: &apiv1.BatchTarget{
				ServerId: c.serverID, Name: c.name, State: targetPending, Wave: uint32(plan.WaveOf(position)),
			},
		}
		if order, signed := w.orders[c.serverID]; signed {
			encrypted, err := w.encrypt(key, order.BatchOrder)
			if err != nil {
				return err
			}
			t.JobKey = order.content.GetIdempotencyKey()
			t.SealedOrder = encrypted
		}
		if err := macrecord.Save(w.Keys, tx, key, t); err != nil {
			return err
		}
	}
	return nil
}

// discardUnused hands the staged targets to the cleanup worker, unless they have become part of a batch.
func (w *stager) discardUnused(ctx context.Context) {
	if w.marker != "" {
		_ = w.discardStaged(ctx, w.marker) // If this fails, the worker finds the marker after StagingTimeout.
	}
}
