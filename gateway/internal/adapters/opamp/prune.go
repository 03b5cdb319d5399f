package opamp

import (
	"context"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	"github.com/yakgate/yakgate/internal/store/recordv1"
)

// Prune drops what a partition holds of the agents that the fleet has dropped. Only
// the binding stays, since that is what keeps a decommissioned UID out.
func (s *Server) Prune(ctx context.Context, p store.Partition) error {
	return store.Prune(ctx, s.Store, p, recordPrefix, func(stored store.Record) (bool, error) {
		id, kept := fleet.ServerOfKey(stored.Key), new(recordv1.OpampAgent)
		if genuine := macrecord.Decode(s.Keys, stored.Key, stored.Value, kept) == nil; !genuine || kept.GetReported() == nil {
			return false, nil
		}
		if _, err := s.config.Fleet.Record(ctx, id.TenantID, id.ID); !fault.Is(err, fault.NotFound) {
			return false, err
		}
		_, err := s.update(ctx, id, func(tx *store.Txn, r *record) error {
			r.OpampAgent = &recordv1.OpampAgent{TokenId: r.GetTokenId(), Admitted: true}
			tx.Delete(componentsKey(id))
			tx.Delete(inboxKey(id))
			return nil
		})
		return false, err
	})
}
