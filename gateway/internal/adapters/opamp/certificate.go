package opamp

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	mathrand "math/rand/v2"
	"time"

	"github.com/open-telemetry/opamp-go/protobufs"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/signing/keyring"
)

// noteRequest keeps the key of a certificate request. Nothing else of it is used.
func (r *record) noteRequest(m *protobufs.ConnectionSettingsRequest) error {
	wanted := m.GetOpamp().GetCertificateRequest()
	if wanted == nil {
		return nil
	}
	block, _ := pem.Decode(wanted.GetCsr())
	if block == nil || len(block.Bytes) > keyring.CertificateBytes {
		return fault.Field("csr", "must be a PKCS #10 request in PEM, of at most %d bytes", keyring.CertificateBytes)
	}
	request, err := x509.ParseCertificateRequest(block.Bytes)
	if err != nil {
		return fault.Field("csr", "is not a PKCS #10 request: %w", err)
	}
	const fewestBits, mostBits = 2048, 8192 // the latter is the most that TLS takes
	if key, ok := request.PublicKey.(*rsa.PublicKey); ok && (key.N.BitLen() < fewestBits || key.N.BitLen() > mostBits) {
		return fault.Field("csr", "an RSA key must have %d to %d bits", fewestBits, mostBits)
	}
	if err := request.CheckSignature(); err != nil {
		return fault.Field("csr", "is not signed by its own key")
	}
	r.RequestedKey, r.WantsCertificate = request.RawSubjectPublicKeyInfo, true
	return nil
}

// needsCertificate reports whether to offer settings for the gateway itself.
// ownHash is of those that an operator has set, and nil if there are none.
func (s *session) needsCertificate(r *record, ownHash []byte, now time.Time) bool {
	last := r.GetCertificate()
	using := s.who.serial != nil && bytes.Equal(s.who.serial.Bytes(), last.GetSerial())
	switch {
	case !r.can(acceptsOpAMPSettings):
		return false
	case r.GetWantsCertificate(), ownHash != nil && !bytes.Equal(ownHash, r.GetOpampPart()):
		return true
	case last == nil:
		return s.who.token == nil // it has just been approved, or the store has gone back
	case using:
		return now.After(last.GetRenewAt().AsTime()) || last.GetGeneration() < s.Keys.Generation()
	case bytes.Equal(r.GetSerial(), last.GetSerial()):
		// It used its certificate and has lost it, as opampsupervisor does when it restarts.
		return s.started
	}
	return now.Sub(last.GetOfferedAt().AsTime()) > OpAMPReoffer && (s.unsure || now.After(last.GetRenewAt().AsTime()))
}

// certify issues a certificate for the key that the agent asked for, or else for a
// new one that only the agent gets.
func (s *session) certify(tx *store.Txn, r *record, interval time.Duration) (*protobufs.TLSCertificate, error) {
	public, privatePEM, err := keyFor(r.GetRequestedKey())
	if err != nil {
		return nil, err
	}
	now, ttl, generation := time.Now(), s.config.CertTTL, s.Keys.Generation()
	chain, leaf, err := s.Keys.IssueExternal(s.id.TenantID, s.id.ID, public, ttl, r.GetSerial())
	if err != nil {
		return nil, err
	}
	r.WantsCertificate = false
	r.Certificate = &recordv1.OpampCertificate{
		Serial: leaf.SerialNumber.Bytes(), Generation: generation, Interval: durationpb.New(interval),
		OfferedAt: timestamppb.New(now), RenewAt: timestamppb.New(now.Add(ttl*2/5 + mathrand.N(ttl/5+1))),
	}
	logEvent(tx, s.id, audit.CertificateIssued, audit.ByGateway, map[string]string{
		"serial": leaf.SerialNumber.Text(16), "expires_at": leaf.NotAfter.UTC().Format(time.RFC3339), "remote_address": s.peer.remote,
	})
	offer := &protobufs.TLSCertificate{PrivateKey: privatePEM}
	for _, der := range chain[:len(chain)-1] {
		offer.Cert = append(offer.Cert, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})...)
	}
	return offer, nil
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
