package issuer

import (
	"bytes"
	"context"
	"fmt"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing"
)

// Bind registers the holder of a certificate in the fleet, and spends its use of the token. If the agent is registered
// already, Bind only spends the use.
func (s *Service) Bind(ctx context.Context, id signing.Identity) error {
	// The reservation is read before the agent. If the reservation is bound, the agent was registered before both
	// reads.
	reservation := new(recordv1.Reservation)
	reserved, err := macrecord.Read(ctx, s.keys, s.store, store.PartitionOf(id.TenantID), reservationKey(id), reservation)
	if err != nil {
		return err
	}
	holder, err := s.agentAt(ctx, id.TenantID, id.ServerID)
	if err != nil {
		return err
	}
	reserved = reserved && reservation.GetServerId() == id.ServerID && bytes.Equal(reservation.GetIdentityKey(), id.Key)
	switch {
	case isAgent(holder, id):
		if !reserved || reservation.GetBound() {
			return nil
		}
	case !reserved || reservation.GetBound() && holder == nil:
		return s.unrecognised(ctx, id)
	case reservation.GetBound():
		return refuse("replaced", "agent %s was replaced: %q has its server ID now; stop this agent, or %s",
			id.AgentID, holder.GetAgent().GetName(), enrolAgain(id))
	default:
		if err := s.register(ctx, id, reservation, holder); err != nil {
			return err
		}
	}
	return s.changeUse(ctx, id, func(ctx context.Context, tx *store.Txn) error {
		record, reservation, err := s.loadUse(ctx, tx, id)
		if err != nil || reservation == nil || reservation.GetBound() {
			return err
		}
		record.Token.Bound++
		reservation.Bound = true
		reservation.Name = ""
		reservation.Host = nil
		return s.saveUse(tx, id, record, reservation)
	})
}

func (s *Service) register(ctx context.Context, id signing.Identity, reservation *recordv1.Reservation, holder *recordv1.Agent) error {
	record := new(recordv1.Token)
	found, err := macrecord.Read(ctx, s.keys, s.store, store.PartitionOf(id.TenantID), tokenRecords+id.TokenID, record)
	switch token := record.GetToken(); {
	case err != nil:
		return err
	case !found:
		return s.unrecognised(ctx, id)
	case isRevoked(token):
		return refuse("revoked", "token %s was revoked, by an operator or by a restore, before this agent connected; %s",
			id.TokenID, enrolAgain(id))
	case holder != nil && holder.GetAgent().GetAgentId() != reservation.GetReplaces():
		// This holds even for a token that may replace an agent. The holder enrolled later, and may have replaced this
		// one.
		return inUse(id.ServerID, holder)
	}
	return s.fleet.Register(ctx, fleet.Registration{
		Identity: id, Name: reservation.GetName(), Labels: record.GetToken().GetLabels(),
		Host: reservation.GetHost(), Replace: holder != nil, IdentityMAC: fleet.IdentityMAC(s.keys, id),
	})
}

// unrecognised refuses a genuine certificate of which the store has no record. It writes one audit event for each
// agent.
func (s *Service) unrecognised(ctx context.Context, id signing.Identity) error {
	err := store.Update(ctx, s.store, store.PartitionOf(id.TenantID, id.ServerID), func(tx *store.Txn) error {
		if _, reported, err := tx.Get(ctx, unrecognisedKey(id)); reported || err != nil {
			return err
		}
		tx.Save(unrecognisedKey(id), timestamppb.Now())
		audit.Append(tx, &apiv1.Event{
			Type: audit.AgentUnrecognised, TenantId: id.TenantID, ServerId: id.ServerID, Actor: audit.ByAgent(id.AgentID),
			Details: map[string]string{"token_id": id.TokenID, "remedy": enrolAgain(id)},
		})
		return nil
	})
	if err != nil {
		return err
	}
	return refuse("unrecognised", "the store has no record of agent %s, which enrolled after a backup that was restored, "+
		"or was replaced or decommissioned long ago; %s", id.AgentID, enrolAgain(id))
}

func isAgent(record *recordv1.Agent, id signing.Identity) bool {
	return record != nil && record.GetAgent().GetAgentId() == id.AgentID && bytes.Equal(record.GetIdentityKey(), id.Key)
}

// enrolAgain is the remedy for a host whose identity cannot be used any more.
func enrolAgain(id signing.Identity) string {
	return fmt.Sprintf("enrol the host again, with an empty state folder "+
		"and a token from `yakgate token create --server-id %s --replace`", id.ServerID)
}
