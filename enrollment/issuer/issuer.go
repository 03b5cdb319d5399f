// Package issuer turns a token into an agent, and issues and renews that agent's certificates. The rules that only
// external agents have are in the subpackage external.
//
// Enroll reserves one use of a token for an identity key, and Bind spends that use when the agent first connects. Every
// step may be repeated, on any gateway, so a lost reply or a crash between two steps costs nothing. No certificate is
// returned before the store has recorded it, and a bound agent never binds again.
//
// This package is not a public API, and carries no promise.
package issuer

import (
	"cmp"
	"context"
	"crypto/x509"
	"math/rand/v2"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing/keyring"
)

const (
	defaultCertTTL = 24 * time.Hour
	// newToken is the remedy for a host that has no identity yet.
	newToken = "make a new one with `yakgate token create`" //nolint:gosec // advice, not a credential
)

// Config is what a Service needs.
type Config struct {
	Store store.Store
	Keys  *keyring.Keyring
	Fleet *fleet.Directory
	// CertTTL is the life of an agent's certificate. The default is 24 hours.
	CertTTL time.Duration
	// RecoveryWindow is how long after its expiry a certificate can be renewed. With zero, an agent that lets one
	// expire must enrol again.
	RecoveryWindow time.Duration
}

// Service is safe for concurrent use.
type Service struct {
	store                   store.Store
	keys                    *keyring.Keyring
	fleet                   *fleet.Directory
	certTTL, recoveryWindow time.Duration
	attempts                throttle
	committers              [store.Partitions]groupCommitter
}

// New returns a Service.
func New(c Config) *Service {
	return &Service{
		store: c.Store, keys: c.Keys, fleet: c.Fleet,
		certTTL: cmp.Or(c.CertTTL, defaultCertTTL), recoveryWindow: c.RecoveryWindow,
	}
}

// agentAt returns the record of the agent that has a server ID, or nil.
func (s *Service) agentAt(ctx context.Context, tenantID, serverID string) (*recordv1.Agent, error) {
	record, err := s.fleet.Record(ctx, tenantID, serverID)
	if fault.Is(err, fault.NotFound) {
		return nil, nil
	}
	return record, err
}

// renewAfter returns when a new certificate should be renewed. That is at 40 to 60% of its life, so that agents that
// enrolled together drift apart.
func renewAfter(ttl time.Duration) time.Duration { return ttl*2/5 + rand.N(ttl/5+1) }

func (s *Service) answer(chain [][]byte, ttl time.Duration) *agentv1.Certificate {
	return &agentv1.Certificate{Chain: chain, Bundle: s.keys.Bundle(), RenewAfterMs: max(renewAfter(ttl).Milliseconds(), 1)}
}

// certificateDetails describes a new certificate for its audit event.
func certificateDetails(cert *x509.Certificate, remote string) map[string]string {
	return map[string]string{
		"serial":         cert.SerialNumber.Text(16),
		"expires_at":     cert.NotAfter.UTC().Format(time.RFC3339),
		"remote_address": remote,
	}
}

// refuse returns an error that is not retryable. The reason lets programs tell refusals apart.
func refuse(reason, format string, args ...any) error {
	return fault.New(fault.Unauthorized, format, args...).With("reason", reason)
}

func inUse(serverID string, holder *recordv1.Agent) error {
	return fault.New(fault.Conflict,
		"the server ID %s belongs to the agent %q; if this is that host, reinstalled, "+
			"make a token with `yakgate token create --server-id %[1]s --replace`",
		serverID, holder.GetAgent().GetName())
}
