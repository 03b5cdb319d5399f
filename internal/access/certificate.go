package access

import (
	"cmp"
	"context"
	"crypto/sha256"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// defaultCertificateTTL is long, because the clients that need a certificate cannot renew one.
const defaultCertificateTTL = 365 * 24 * time.Hour

// IssueKeyCertificate signs a client certificate that stands for the caller's own API key, in the caller's tenant.
// No key gets a certificate for another, so revoking a stolen key also ends every certificate that its thief got.
func (s *Service) IssueKeyCertificate(
	ctx context.Context, p Principal, req *apiv1.IssueKeyCertificateRequest,
) (*apiv1.KeyCertificate, error) {
	csr, _ := pem.Decode([]byte(req.GetCsrPem()))
	if csr == nil || csr.Type != "CERTIFICATE REQUEST" {
		return nil, fault.Field("csr_pem", "must begin with -----BEGIN CERTIFICATE REQUEST-----; make one with `openssl req`")
	}
	ttl := defaultCertificateTTL
	if req.GetTtl() != nil {
		ttl = req.GetTtl().AsDuration()
	}
	if ttl < time.Second || ttl > CredentialLife {
		return nil, fault.Field("ttl", "must be from 1s to %s; leave it out for a year", CredentialLife)
	}
	notAfter := time.Now().Add(ttl)
	if !p.ExpiresAt.IsZero() && p.ExpiresAt.Before(notAfter) {
		notAfter = p.ExpiresAt
	}
	chain, leaf, err := s.keys.IssueForAPIKey(p.TenantID, p.KeyID, csr.Bytes, notAfter)
	if err != nil {
		return nil, err
	}
	issued := &apiv1.KeyCertificate{
		CaPem: string(s.keys.RootPEM()), KeyId: p.KeyID, TenantId: p.TenantID,
		Serial: leaf.SerialNumber.Text(16), ExpiresAt: timestamppb.New(leaf.NotAfter),
	}
	for _, der := range chain[:len(chain)-1] { // The last is the root.
		issued.CertificatePem += string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}))
	}
	details := map[string]string{
		"key_id": p.KeyID, "name": p.Name, "serial": issued.GetSerial(), "expires_at": leaf.NotAfter.Format(time.RFC3339),
		"public_key_sha256": fmt.Sprintf("%x", sha256.Sum256(leaf.RawSubjectPublicKeyInfo)),
	}
	// The certificate leaves the gateway only once its event is stored.
	err = store.Update(ctx, s.store, store.PartitionOf(p.TenantID), func(tx *store.Txn) error {
		audit.Append(tx, &apiv1.Event{Type: audit.KeyCertificateIssued, TenantId: p.TenantID, Actor: p.Actor(), Details: details})
		return nil
	})
	if err != nil {
		return nil, err
	}
	return issued, nil
}

// AuthenticateCertificate is Authenticate for the client certificate of a TLS connection. It returns the present rights
// of the API key that the certificate names. An empty tenant means the one in which the certificate was issued.
func (s *Service) AuthenticateCertificate(ctx context.Context, cert *x509.Certificate, tenant string) (Principal, error) {
	issuedIn, keyID, err := s.keys.VerifyForAPIKey(cert)
	if err != nil {
		return Principal{}, err
	}
	tenant = cmp.Or(cleanTenantName(tenant), issuedIn)
	return s.resolve(lookup{keyID: keyID, tenant: tenant}, func() (Principal, error) {
		key, err := s.findKey(ctx, issuedIn, keyID)
		if err != nil {
			return Principal{}, err
		}
		return s.principal(ctx, key, tenant)
	})
}
