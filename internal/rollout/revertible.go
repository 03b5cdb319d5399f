package rollout

import (
	"context"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// changedOnlyVersion reports whether a roll-out has succeeded in changing the version
// and nothing else. Sending the old version to the same agents undoes such a roll-out.
func changedOnlyVersion(r *apiv1.Rollout) bool {
	from, to := r.GetFrom(), r.GetTo()
	if r.GetState() != succeeded || from == nil || to == nil {
		return false
	}
	sameAgents := from.GetSelector() == to.GetSelector() && from.GetPriority() == to.GetPriority()
	return sameAgents && from.GetVersion() != to.GetVersion()
}

// assignedBy returns the ID of the roll-out that put an item's assignment in force. v0.1.0 did not store
// that ID, so for its items the ID is known only while their latest roll-out is one that succeeded.
func assignedBy(item *apiv1.Item) string {
	if item.GetAssignedByRolloutId() == "" && item.GetRolloutState() == succeeded {
		return item.GetRolloutId()
	}
	return item.GetAssignedByRolloutId()
}

// isInForce reports whether an item's assignment is the one that a roll-out made.
func isInForce(item *apiv1.Item, r *apiv1.Rollout) bool {
	if id := assignedBy(item); id != "" {
		return id == r.GetId()
	}
	return proto.Equal(item.GetPrevious(), r.GetFrom()) && proto.Equal(item.GetAssignment(), r.GetTo()) &&
		usedVersion(item, r, r.GetTo(), r.GetToDigest()) != nil
}

// setRevertible fills in Revertible on roll-outs that are about to be returned to a
// caller. The field is never stored, because a later change to the item makes it false.
func (s *Service) setRevertible(ctx context.Context, tenant string, rollouts ...*apiv1.Rollout) error {
	var candidates []*apiv1.Rollout
	var itemKeys []string
	for _, r := range rollouts {
		if changedOnlyVersion(r) {
			candidates = append(candidates, r)
			itemKeys = append(itemKeys, refOf(tenant, r.GetKind(), r.GetName()).key())
		}
	}
	if len(candidates) == 0 {
		return nil
	}
	records, err := s.Store.Get(ctx, store.PartitionOf(tenant), itemKeys...)
	if err != nil {
		return err
	}
	for i, r := range candidates {
		if records[i].Version == 0 { // the item has been deleted
			continue
		}
		item := new(apiv1.Item)
		if err := macrecord.Decode(s.Keys, itemKeys[i], records[i].Value, item); err != nil {
			return err
		}
		r.Revertible = !isOpen(item.GetRolloutState()) && isInForce(item, r) &&
			usedVersion(item, r, r.GetFrom(), r.GetFromDigest()) != nil
	}
	return nil
}
