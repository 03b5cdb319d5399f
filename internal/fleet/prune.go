package fleet

import (
	"context"
	"time"

	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
)

// Prune drops a partition's decommissioned agents that were revoked before a time,
// unless something else still refers to them.
func (d *Directory) Prune(ctx context.Context, p store.Partition, before time.Time, needed func(context.Context, Server) (bool, error)) error {
	return store.Prune(ctx, d.store, p, AgentPrefix, func(stored store.Record) (bool, error) {
		r := new(recordv1.Agent)
		if err := store.Decode(stored, r); err != nil || !r.GetDecommissioned() || !r.GetAgent().GetStateSince().AsTime().Before(before) {
			return false, err
		}
		keep, err := needed(ctx, serverOf(r))
		return !keep, err
	})
}
