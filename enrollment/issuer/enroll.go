package issuer

import (
	"cmp"
	"context"
	"time"

	"github.com/google/uuid"

	"github.com/yakgate/yakgate/enrollment"
	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
	"github.com/yakgate/yakgate/signing/frames"
)

// Enroll reserves a use of a token for an identity key, and issues a short-lived
// certificate. Until the agent is bound, the same key gets the same identity again.
func (s *Service) Enroll(ctx context.Context, req *agentv1.EnrollRequest, remote string) (*agentv1.Certificate, error) {
	from := sourceOf(remote)
	secret, err := s.genuine(req.GetToken())
	if err == nil {
		err = frames.CheckProof(req.GetProof(), req.GetIdentityKey(), req.GetCsr(), time.Now())
	}
	if err == nil {
		err = cmp.Or(fleet.CheckName(req.GetName()), fleet.CheckHost(req.GetHost()))
	}
	if err != nil {
		return nil, s.attempts.fail(from, err)
	}
	from.credential = secret.ID()
	if err := s.attempts.check(from); err != nil {
		return nil, err
	}
	certificate, err := s.enroll(ctx, secret, req, remote)
	if err != nil && !fault.IsRetryable(err) && ctx.Err() == nil {
		_ = s.attempts.spend(from) // this attempt was within the limit, so its own error is returned
	}
	return certificate, err
}

func (s *Service) enroll(ctx context.Context, secret enrollment.Token, req *agentv1.EnrollRequest, remote string) (*agentv1.Certificate, error) {
	token, err := s.find(ctx, secret, fleet.Native)
	if err != nil {
		return nil, err
	}
	id := s.identity(token, req.GetIdentityKey())
	if err := s.attempts.spend(source{credential: id.AgentID}); err != nil {
		return nil, err
	}
	var holder *recordv1.Agent
	if token.GetServerId() != "" {
		holder, err = s.agentAt(ctx, id.TenantID, id.ServerID)
		if err != nil {
			return nil, err
		}
	}
	// Issuing first means that a bad request takes no use of the token.
	ttl := min(s.certTTL, EnrolmentCertificate)
	chain, leaf, err := s.keys.Issue(id, req.GetCsr(), ttl, nil)
	if err != nil {
		return nil, err
	}
	err = s.changeUse(ctx, id, func(ctx context.Context, tx *store.Txn) error {
		eventType, err := s.reserve(ctx, tx, id, req, holder)
		if err != nil {
			return err
		}
		// The event is not in the server's partition, so it names the server only in a detail.
		details := certificateDetails(leaf, remote)
		details["token_id"] = id.TokenID
		details["server_id"] = id.ServerID
		details["name"] = req.GetName()
		details["fingerprint"] = req.GetHost().GetFingerprint()
		audit.Append(tx, &apiv1.Event{
			Type: eventType, TenantId: id.TenantID, Actor: audit.ByAgent(id.AgentID), Details: details,
		})
		return nil
	})
	if err != nil {
		return nil, err
	}
	return s.answer(chain, ttl), nil
}

// identity derives the IDs, so that every attempt on every gateway agrees on them.
func (s *Service) identity(token *apiv1.Token, key []byte) signing.Identity {
	derive := func(purpose string) string {
		id := uuid.UUID(s.keys.DeriveID(purpose, append([]byte(token.GetId()), key...))[:16])
		id[6] = id[6]&0x0f | 0x40 // version 4, which every backend's validator accepts
		id[8] = id[8]&0x3f | 0x80
		return id.String()
	}
	return signing.Identity{
		TenantID: token.GetTenantId(), ServerID: cmp.Or(token.GetServerId(), derive("server id")),
		AgentID: derive("agent id"), Key: key, TokenID: token.GetId(),
	}
}

// reserve takes a use of the token, unless the identity key has one already. It returns the type of the audit event to
// write. holder is the agent that has the server ID at present, or nil.
func (s *Service) reserve(ctx context.Context, tx *store.Txn, id signing.Identity, req *agentv1.EnrollRequest, holder *recordv1.Agent) (string, error) {
	record, reservation, err := s.loadUse(ctx, tx, id)
	if err != nil {
		return "", err
	}
	token := record.GetToken()
	var grace time.Duration
	if reservation != nil {
		grace = EnrolmentCertificate + s.recoveryWindow // as long as the certificate of a lost reply could be renewed
	}
	switch {
	case isRevoked(token):
		return "", revokedToken(token)
	case reservation.GetBound():
		return "", refuse("used", "this host has enrolled with token %s already; restore its state folder, or %s",
			token.GetId(), newToken)
	case reservation == nil && token.GetReserved() >= token.GetUses():
		return "", usedUpToken(token)
	case isExpired(token, grace):
		return "", expiredToken(token)
	case holder != nil && !token.GetReplace() && holder.GetAgent().GetAgentId() != id.AgentID:
		return "", inUse(id.ServerID, holder)
	case reservation != nil:
		return audit.CertificateIssued, nil
	}
	token.Reserved++
	host := req.GetHost()
	return audit.TokenUsed, s.saveUse(tx, id, record, &recordv1.Reservation{
		ServerId: id.ServerID, IdentityKey: id.Key, Name: req.GetName(), Replaces: holder.GetAgent().GetAgentId(),
		// The host's other fields may be large. They come with the agent's first hello.
		Host: &agentv1.Host{
			Fingerprint: host.GetFingerprint(), Capabilities: host.GetCapabilities(),
			Facts: host.GetFacts(), AllowedCommands: host.GetAllowedCommands(),
		},
	})
}
