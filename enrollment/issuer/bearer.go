package issuer

import (
	"context"
	"crypto/hmac"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/enrollment"
	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing"
)

// Bearer checks a token that a guest sends with every request. Its expiry and its
// uses are not looked at: they limit only Spend.
func (s *Service) Bearer(ctx context.Context, text, protocol string) (*apiv1.Token, error) {
	secret, err := s.genuine(text)
	if err != nil {
		return nil, err
	}
	token, err := s.find(ctx, secret, protocol)
	if err == nil && isRevoked(token) {
		err = revokedToken(token)
	}
	return token, err
}

// find reads a token's record. A token is good for one protocol.
func (s *Service) find(ctx context.Context, secret enrollment.Token, protocol string) (*apiv1.Token, error) {
	record := new(recordv1.Token)
	if _, err := s.read(ctx, store.PartitionOfShard(secret.Secret[0]), tokenRecords+secret.ID(), record); err != nil {
		return nil, err
	}
	if !hmac.Equal(record.GetHash(), secret.Hash()) {
		return nil, unknownToken()
	}
	if token := record.GetToken(); protocolOf(token) != protocol {
		return nil, refuse("other_protocol", "token %s is for %s agents; make one with `yakgate token create --protocol %s`", token.GetId(), protocolOf(token), protocol)
	}
	return record.GetToken(), nil
}

// Spend takes one use of a token for a guest, unless it has one.
func (s *Service) Spend(ctx context.Context, token *apiv1.Token, serverID, remote string) error {
	id := signing.Identity{TenantID: token.GetTenantId(), TokenID: token.GetId(), AgentID: serverID}
	return s.changeUse(ctx, id, func(ctx context.Context, tx *store.Txn) error {
		record, reservation, err := s.loadUse(ctx, tx, id)
		switch token := record.GetToken(); {
		case err != nil:
			return err
		case isRevoked(token):
			return revokedToken(token)
		case reservation != nil:
			return nil
		case token.GetReserved() >= token.GetUses():
			return refuse("used", "token %s is used up: it was good for %d; %s", token.GetId(), token.GetUses(), newToken)
		case isExpired(token, 0):
			return refuse("expired", "token %s expired at %s; %s", token.GetId(), token.GetExpiresAt().AsTime().Format(time.RFC3339), newToken)
		}
		record.Token.Reserved++
		record.Token.Bound++
		err = s.save(tx, map[string]proto.Message{
			tokenRecords + id.TokenID: record, reservationKey(id): &recordv1.Reservation{ServerId: serverID, Bound: true},
		})
		if err == nil {
			audit.Append(tx, &apiv1.Event{
				Type: audit.TokenUsed, TenantId: id.TenantID, Actor: audit.ByAgent(serverID),
				Details: map[string]string{"token_id": id.TokenID, "server_id": serverID, "remote_address": remote},
			})
		}
		return err
	})
}
