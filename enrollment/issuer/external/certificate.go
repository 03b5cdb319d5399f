package external

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing/keyring"
)

// RequestCertificate takes the agent's own request for a certificate, in PEM. Only the request's public key is used.
func (a *Agent) RequestCertificate(csr []byte) error {
	block, _ := pem.Decode(csr)
	if block == nil || len(block.Bytes) > keyring.CertificateBytes {
		return fault.Field("csr", "must be a PKCS #10 request in PEM, of at most %d bytes", keyring.CertificateBytes)
	}
	request, err := x509.ParseCertificateRequest(block.Bytes)
	if err != nil {
		return fault.Field("csr", "is not a PKCS #10 request: %w", err)
	}
	const minBits, maxBits = 2048, 8192 // crypto/tls refuses a larger key
	if key, ok := request.PublicKey.(*rsa.PublicKey); ok && (key.N.BitLen() < minBits || key.N.BitLen() > maxBits) {
		return fault.Field("csr", "an RSA key must have %d to %d bits", minBits, maxBits)
	}
	if err := request.CheckSignature(); err != nil {
		return fault.Field("csr", "is not signed by its own key")
	}
	a.RequestedKey = request.RawSubjectPublicKeyInfo
	a.WantsCertificate = true
	return nil
}

// RotateCertificate takes an operator's request that the agent be offered a new certificate.
func (a *Agent) RotateCertificate(tx *store.Txn, actor string) {
	a.WantsCertificate = true
	audit.Append(tx, &apiv1.Event{
		Type: audit.CertificateRequested, TenantId: a.server.TenantID, ServerId: a.server.ID, Actor: actor,
	})
}

// Delivery says why an agent may lack something that it was offered earlier.
type Delivery struct {
	// Restarted says that the agent's process is new.
	Restarted bool
	// Uncertain says that earlier offers may not have arrived.
	Uncertain bool
}

// NeedsCertificate reports whether an agent should be offered a new certificate.
func (s *Service) NeedsCertificate(a *Agent, who Credential, d Delivery, now time.Time) bool {
	last := a.GetCertificate()
	renewalDue := now.After(last.GetRenewAt().AsTime())
	switch {
	case a.GetWantsCertificate():
		return true
	case last == nil:
		// An agent without a token has just been approved, or the store has been restored from a backup.
		return !who.HasToken()
	case who.HasCertificate() && bytes.Equal(who.serial.Bytes(), last.GetSerial()):
		return renewalDue || last.GetGeneration() < s.Keys.Generation()
	case bytes.Equal(a.GetSerial(), last.GetSerial()):
		// The agent has used its certificate and then lost it, as opampsupervisor does when it restarts.
		return d.Restarted
	}
	// The agent has never used the last certificate that it was offered.
	return now.Sub(last.GetOfferedAt().AsTime()) > OpAMPReoffer && (d.Uncertain || renewalDue)
}

// Certify issues a certificate for the key that the agent asked for. If it asked for none, Certify makes a key, which
// is returned and never stored. interval is the heartbeat interval that is offered together with the certificate.
func (s *Service) Certify(
	tx *store.Txn, a *Agent, who Credential, interval time.Duration,
) (chainPEM, keyPEM []byte, err error) {
	public, keyPEM, err := keyFor(a.GetRequestedKey())
	if err != nil {
		return nil, nil, err
	}
	chain, offered, err := s.Issuer.IssueExternal(tx, a.server, public, a.GetSerial(), who.remote)
	if err != nil {
		return nil, nil, err
	}
	offered.Interval = durationpb.New(interval)
	a.Certificate = offered
	a.WantsCertificate = false
	for _, der := range chain[:len(chain)-1] { // without the root
		chainPEM = append(chainPEM, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})...)
	}
	return chainPEM, keyPEM, nil
}

func keyFor(requested []byte) (public crypto.PublicKey, privatePEM []byte, err error) {
	if requested != nil {
		public, err = x509.ParsePKIXPublicKey(requested)
		return public, nil, err
	}
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, nil, err
	}
	der, err := x509.MarshalPKCS8PrivateKey(key)
	return key.Public(), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}), err
}
