package audit

import (
	"fmt"
	"path/filepath"
	"testing"

	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/boltstore"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

const (
	tenant = "acme"
	// part is the partition of the tests that need only one.
	part store.Partition = 3
)

// rig is a store that counts as shared, so that its readers poll.
type rig struct {
	store.Store
	t       *testing.T
	written int
}

func newRig(t *testing.T) *rig {
	s := expect.Must(boltstore.Open(filepath.Join(t.TempDir(), "store.db")))
	t.Cleanup(func() { _ = s.Close() })
	return &rig{Store: s, t: t}
}

func (r *rig) Shared() bool { return true }

// backup is another store with the same events in part.
func (r *rig) backup() store.Store {
	events, _, err := r.Events(r.t.Context(), part, 0, 1000)
	expect.OK(err)
	c, clone := store.Commit{ID: store.NewVersion(), Partition: part}, newRig(r.t)
	for _, e := range events {
		c.Events = append(c.Events, e.Data)
	}
	expect.OK(clone.Commit(r.t.Context(), c))
	return clone
}

func (r *rig) append(p store.Partition, events ...*apiv1.Event) {
	expect.OK(store.Update(r.t.Context(), r, p, func(tx *store.Txn) error {
		for _, e := range events {
			Append(tx, e)
		}
		return nil
	}))
}

// write appends events whose actors are "e1", "e2" and so on, across all calls.
func (r *rig) write(p store.Partition, n int) {
	var events []*apiv1.Event
	for _, actor := range actors(r.written+1, r.written+n) {
		events = append(events, &apiv1.Event{Type: AgentHello, TenantId: tenant, Actor: actor})
	}
	r.written += n
	r.append(p, events...)
}

func actors(first, last int) (names []string) {
	for i := first; i <= last; i++ {
		names = append(names, fmt.Sprint("e", i))
	}
	return names
}
