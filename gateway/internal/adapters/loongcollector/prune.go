package loongcollector

import (
	"context"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
)

// ledgerPrefix begins the key of the record of the configurations and commands that an agent has been sent.
const ledgerPrefix = "loongcollector/"

// Prune drops a partition's ledgers whose agents are no longer stored. It needs no Server, because the
// listener may have been turned off since they were written.
func Prune(ctx context.Context, s store.Store, agents *fleet.Directory, p store.Partition) error {
	return store.Prune(ctx, s, p, ledgerPrefix, func(ledger store.Record) (bool, error) {
		server := fleet.ServerOfKey(ledger.Key)
		_, err := agents.Record(ctx, server.TenantID, server.ID)
		if fault.Is(err, fault.NotFound) {
			return true, nil
		}
		return false, err
	})
}
