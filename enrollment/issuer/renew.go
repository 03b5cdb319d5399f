package issuer

import (
	"bytes"
	"context"
	"crypto/x509"
	"math/big"
	"time"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
	"github.com/yakgate/yakgate/signing/frames"
)

// Renew issues the next certificate to a caller that proves an agent's identity key. The caller may present any of that
// agent's certificates, even one whose CA is retired or one that expired within the recovery window. Renew does not
// invalidate the earlier certificates.
func (s *Service) Renew(ctx context.Context, req *agentv1.RenewRequest, remote string) (*agentv1.Certificate, error) {
	old, id, err := s.keys.VerifyAgent(req.GetCertificate())
	if err == nil {
		err = frames.CheckProof(req.GetProof(), id.Key, req.GetCsr(), time.Now())
	}
	if err != nil {
		return nil, s.attempts.fail(sourceOf(remote), err)
	}
	if err := s.checkRetiredCA(ctx, old, id, remote); err != nil {
		return nil, err
	}
	if err := s.attempts.spend(source{credential: id.AgentID}); err != nil {
		return nil, err
	}
	late := time.Since(old.NotAfter)
	if late > s.recoveryWindow {
		return nil, refuse("expired", "the certificate expired %s ago, and the recovery window is %s; "+
			"start the gateway with a longer --recovery-window, or %s",
			late.Round(time.Second), s.recoveryWindow, enrolAgain(id))
	}
	if err := s.Bind(ctx, id); err != nil {
		return nil, err
	}
	record, err := s.fleet.Record(ctx, id.TenantID, id.ServerID)
	switch {
	case err != nil:
		return nil, err
	case !isAgent(record, id):
		return nil, fault.Retry(fault.Conflict, "agent %s is being replaced", id.AgentID)
	case record.GetDecommissioned() || record.GetAgent().GetState() == apiv1.AgentState_AGENT_STATE_REVOKED:
		return nil, refuse("revoked", "agent %s was revoked; stop it, or %s", id.AgentID, enrolAgain(id))
	}
	if err := s.fleet.ChargeRenewal(fleet.Server{TenantID: id.TenantID, ID: id.ServerID}); err != nil {
		return nil, err
	}
	// A gateway refuses a serial number below the last one that it saw. Serial numbers come from the clock, which may
	// have been fast on an earlier issuer. So the new one must exceed both the presented one and the recorded one.
	after := old.SerialNumber
	if recorded := new(big.Int).SetBytes(record.GetCertificateSerial()); recorded.Cmp(after) > 0 {
		after = recorded
	}
	chain, leaf, err := s.keys.Issue(id, req.GetCsr(), s.certTTL, after.Bytes())
	if err != nil {
		return nil, err
	}
	event := &apiv1.Event{
		Type: audit.CertificateIssued, TenantId: id.TenantID, ServerId: id.ServerID, Actor: audit.ByAgent(id.AgentID),
		Details: certificateDetails(leaf, remote),
	}
	if late > 0 {
		event.Details["expired_for"] = late.Round(time.Second).String()
	}
	ctx = store.WithShare(ctx, store.PresenceShare)
	err = store.Update(ctx, s.store, store.PartitionOf(id.TenantID, id.ServerID), func(tx *store.Txn) error {
		audit.Append(tx, event)
		return nil
	})
	if err != nil {
		return nil, err
	}
	return s.answer(chain, s.certTTL), nil
}

// checkRetiredCA refuses a certificate from a retired CA, unless a MAC in the store confirms its identity. The CA's key
// may have been stolen, so the refusal counts against the address, and writes nothing to the store.
func (s *Service) checkRetiredCA(ctx context.Context, cert *x509.Certificate, id signing.Identity, remote string) error {
	// Agents that enrolled with v0.1.0 have no MAC until the first store secret is retired.
	if s.keys.TrustsFirstSecret() || !s.keys.HasRetiredCA(cert) {
		return nil
	}
	record, err := s.agentAt(ctx, id.TenantID, id.ServerID)
	if err != nil || fleet.ProvesIdentity(s.keys, record, id) {
		return err
	}
	use := new(recordv1.Reservation)
	_, err = macrecord.Read(ctx, s.keys, s.store, store.PartitionOf(id.TenantID), reservationKey(id), use)
	if err != nil && !fault.Is(err, fault.InvalidSignature) {
		return err
	}
	if use.GetServerId() == id.ServerID && bytes.Equal(use.GetIdentityKey(), id.Key) {
		return nil
	}
	return s.attempts.fail(sourceOf(remote), refuse("unrecognised",
		"the certificate is from a retired CA, and the store does not confirm agent %s; %s", id.AgentID, enrolAgain(id)))
}
