package issuer

import (
	"context"
	"crypto"
	"crypto/x509"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing"
)

// VerifyExternal returns the server for which IssueExternal issued a certificate. An expired certificate is accepted
// within the recovery window, so that its agent can be given the next one.
func (s *Service) VerifyExternal(cert *x509.Certificate) (fleet.Server, error) {
	tenantID, serverID, err := s.keys.VerifyExternal(cert, s.recoveryWindow)
	return fleet.Server{TenantID: tenantID, ID: serverID}, err
}

// IssueExternal issues an external agent's client certificate, with a serial number greater than after, and adds the
// audit event to tx. It returns the chain, and what the agent's record must keep of the certificate.
func (s *Service) IssueExternal(
	tx *store.Txn, server fleet.Server, key crypto.PublicKey, after []byte, remote string,
) ([][]byte, *recordv1.OpampCertificate, error) {
	now := time.Now()
	generation := s.keys.Generation() // read first, so that a rotation during this call leads to a renewal
	chain, leaf, err := s.keys.IssueExternal(server.TenantID, server.ID, key, s.certTTL, after)
	if err != nil {
		return nil, nil, err
	}
	audit.Append(tx, &apiv1.Event{
		Type: audit.CertificateIssued, TenantId: server.TenantID, ServerId: server.ID, Actor: audit.ByGateway,
		Details: certificateDetails(leaf, remote),
	})
	return chain, &recordv1.OpampCertificate{
		Serial: leaf.SerialNumber.Bytes(), Generation: generation,
		OfferedAt: timestamppb.New(now), RenewAt: timestamppb.New(now.Add(renewAfter(s.certTTL))),
	}, nil
}

// Bearer checks a token that an external agent sends with every request. It ignores the token's expiry and its number
// of uses, which limit only Spend.
func (s *Service) Bearer(ctx context.Context, text, protocol string) (*apiv1.Token, error) {
	secret, err := s.genuine(text)
	if err != nil {
		return nil, err
	}
	token, err := s.find(ctx, secret, protocol)
	if err == nil && isRevoked(token) {
		return nil, revokedToken(token)
	}
	return token, err
}

// Spend takes one use of a token for an external agent, unless that agent has taken one already.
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
			return usedUpToken(token)
		case isExpired(token, 0):
			return expiredToken(token)
		}
		record.Token.Reserved++
		record.Token.Bound++
		err = s.saveUse(tx, id, record, &recordv1.Reservation{ServerId: serverID, Bound: true})
		if err == nil {
			audit.Append(tx, &apiv1.Event{
				Type: audit.TokenUsed, TenantId: id.TenantID, Actor: audit.ByAgent(serverID),
				Details: map[string]string{"token_id": id.TokenID, "server_id": serverID, "remote_address": remote},
			})
		}
		return err
	})
}
