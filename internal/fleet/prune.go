package fleet

import (
	"context"
	"time"

	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
)

// Prune drops a partition's expected servers, and its decommissioned agents that were revoked before a time,
// unless something else still refers to them.
func (d *Directory) Prune(ctx context.Context, p store.Partition, before time.Time, needed func(context.Context, Server) (bool, error)) error {
	err := store.Prune(ctx, d.store, p, expectedPrefix, func(stored store.Record) (bool, error) {
		keep, err := needed(ctx, ServerOfKey(stored.Key))
		return !keep, err
	})
	if err != nil {
		return err
	}
	obsolete := func(r *recordv1.Agent) bool {
		return r.GetDecommissioned() && r.GetAgent().GetStateSince().AsTime().Before(before)
	}
	return store.Prune(ctx, d.store, p, AgentPrefix, func(stored store.Record) (bool, error) {
		r := new(recordv1.Agent)
		if err := store.Decode(stored, r); err != nil || !obsolete(r) {
			return false, err
		}
		if keep, err := needed(ctx, serverOf(r)); keep || err != nil {
			return false, err
		}
		// The record and its last alias go in one commit, which store.Prune cannot make.
		return false, update(ctx, d.store, serverOf(r), func(e *edit) error {
			if obsolete(e.Agent) {
				e.tx.Delete(e.server.Key())
				e.tx.Delete(e.server.idAliasKey(e.GetAgent()))
			}
			return nil
		})
	})
}
