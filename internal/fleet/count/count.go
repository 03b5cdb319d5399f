// Package count keeps the fleet's totals for the metrics. It remembers what each agent adds to them, and
// decodes an agent only after its record has changed. A count of a fleet at rest reads nothing.
package count

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/yakgate/yakgate/internal/store"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// Totals describes the agents of some partitions, leaving out those that are decommissioned.
type Totals struct {
	// States has an entry for every state, even if no agent is in it.
	States map[apiv1.AgentState]int64
	// Problems counts the open problems. It has an entry for every kind.
	Problems map[apiv1.ProblemKind]int64
	// AgentExpiry is when the first certificate of a connected agent expires. SiteExpiry is when the
	// first certificate of a site expires, on an agent that is not revoked. Each is zero if there is none.
	AgentExpiry, SiteExpiry time.Time
}

func newTotals() Totals {
	t := Totals{States: map[apiv1.AgentState]int64{}, Problems: map[apiv1.ProblemKind]int64{}}
	for state := range apiv1.AgentState_name {
		if state != 0 {
			t.States[apiv1.AgentState(state)] = 0
		}
	}
	for kind := range apiv1.ProblemKind_name {
		if kind != 0 {
			t.Problems[apiv1.ProblemKind(kind)] = 0
		}
	}
	return t
}

func (t *Totals) add(other Totals) {
	for state, n := range other.States {
		t.States[state] += n
	}
	for kind, n := range other.Problems {
		t.Problems[kind] += n
	}
	t.AgentExpiry = earlier(t.AgentExpiry, other.AgentExpiry)
	t.SiteExpiry = earlier(t.SiteExpiry, other.SiteExpiry)
}

// earlier returns the earlier of two times, ignoring one that is zero.
func earlier(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}

// Counter is safe for concurrent use. It holds and reads nothing before the first call of Count.
type Counter struct {
	store store.Store

	mu         sync.Mutex // guards partitions, and is held while the store is read
	partitions [store.Partitions]*partition
}

// New returns a Counter, which must be closed.
func New(s store.Store) *Counter { return &Counter{store: s} }

// Count returns the totals of some partitions, and forgets all other partitions.
func (c *Counter) Count(ctx context.Context, partitions []store.Partition) (Totals, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.keepOnly(partitions)
	totals := newTotals()
	for _, p := range partitions {
		if c.partitions[p] == nil {
			c.partitions[p] = newPartition(c.store, p)
		}
		if err := c.partitions[p].refresh(ctx); err != nil {
			return Totals{}, err
		}
		totals.add(c.partitions[p].totals)
	}
	return totals, nil
}

// Close ends the Counter's subscriptions.
func (c *Counter) Close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.keepOnly(nil)
}

func (c *Counter) keepOnly(partitions []store.Partition) {
	for p, cached := range c.partitions {
		if cached != nil && !slices.Contains(partitions, store.Partition(p)) {
			cached.unsubscribe()
			c.partitions[p] = nil
		}
	}
}
