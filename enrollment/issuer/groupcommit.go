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

// groupCommitter lets the enrolments of one partition share commits. Hosts that boot with the same token all count
// their use in one record. Alone, their commits would conflict, or each would wait for the disk. The caller that holds
// committing commits for all the callers that are waiting.
type groupCommitter struct {
	committing sync.Mutex // guards done and err of every change

	mu      sync.Mutex // guards waiting
	waiting []*change
}

type change struct {
	id    signing.Identity
	apply func(context.Context, *store.Txn) error
	done  bool
	err   error
}

// changeUse is store.Update for one use of a token. If apply fails it must have written nothing, since the commit goes
// ahead for the others.
func (s *Service) changeUse(ctx context.Context, id signing.Identity, apply func(context.Context, *store.Txn) error) error {
	p := store.PartitionOf(id.TenantID)
	g := &s.committers[p]
	mine := &change{id: id, apply: apply}
	if !g.add(mine) {
		full := fault.New(fault.LimitExceeded, "%d agents are waiting to enrol; try again shortly", WaitingEnrolments)
		return full.After(time.Second)
	}
	// A caller whose context ends must not fail the others. The store has its own deadline.
	ctx = context.WithoutCancel(ctx)
	g.committing.Lock()
	defer g.committing.Unlock()
	for !mine.done {
		changes := g.take()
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
			c.done = true
			if err != nil {
				c.err = err
			}
		}
	}
	return mine.err
}

func (g *groupCommitter) add(c *change) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if len(g.waiting) >= WaitingEnrolments {
		return false
	}
	g.waiting = append(g.waiting, c)
	return true
}

func (g *groupCommitter) take() []*change {
	g.mu.Lock()
	defer g.mu.Unlock()
	n := min(len(g.waiting), changesInCommit)
	changes := g.waiting[:n]
	g.waiting = g.waiting[n:]
	if len(g.waiting) == 0 {
		g.waiting = nil
	}
	return changes
}
