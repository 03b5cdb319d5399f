package issuer

import (
	"context"
	"sync"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/signing"
)

// changesInCommit keeps a commit small enough not to hold up the store.
const changesInCommit = 128

// writer lets the enrolments of one partition share commits. A fleet that boots
// with one token counts on one record, and would otherwise conflict, or wait for
// the disk once for each agent. Whichever caller has the turn commits for all.
type writer struct {
	turn sync.Mutex // held while committing; guards the changes' results

	mu      sync.Mutex // guards waiting
	waiting []*change
}

type change struct {
	id    signing.Identity
	apply func(context.Context, *store.Txn) error
	done  bool
	err   error
}

// changeUse is store.Update for one use of a token. If apply fails it must have
// written nothing, since the commit goes ahead for the others.
func (s *Service) changeUse(ctx context.Context, id signing.Identity, apply func(context.Context, *store.Txn) error) error {
	p := store.PartitionOf(id.TenantID)
	w, mine := &s.writers[p], &change{id: id, apply: apply}
	if !w.add(mine) {
		return fault.New(fault.LimitExceeded, "%d agents are waiting to enrol; try again shortly", WaitingEnrolments).After(time.Second)
	}
	// One caller's giving up must not fail the others. The store has its own deadline.
	ctx = context.WithoutCancel(ctx)
	w.turn.Lock()
	defer w.turn.Unlock()
	for !mine.done {
		changes := w.take()
		var keys []string
		for _, c := range changes {
			keys = append(keys, tokenRecords+c.id.TokenID, reservationKey(c.id))
		}
		err := store.Update(ctx, s.store, p, func(tx *store.Txn) error {
			if err := tx.Fetch(ctx, keys...); err != nil {
				return err
			}
			for _, c := range changes {
				c.err = c.apply(ctx, tx)
			}
			return nil
		})
		for _, c := range changes {
			if c.done = true; err != nil {
				c.err = err
			}
		}
	}
	return mine.err
}

func (w *writer) add(c *change) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if len(w.waiting) >= WaitingEnrolments {
		return false
	}
	w.waiting = append(w.waiting, c)
	return true
}

func (w *writer) take() []*change {
	w.mu.Lock()
	defer w.mu.Unlock()
	n := min(len(w.waiting), changesInCommit)
	changes := w.waiting[:n]
	if w.waiting = w.waiting[n:]; len(w.waiting) == 0 {
		w.waiting = nil
	}
	return changes
}
