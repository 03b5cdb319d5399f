package keyring

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/binary"
	"fmt"
	"math/big"
	"net"
	"net/url"
	"slices"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/signing"
)

const (
	uriScheme  = "yakgate"
	serverLife = 30 * 24 * time.Hour
	// backdate lets a peer whose clock is behind finish the TLS handshake, so that it can be told about its clock.
	backdate = time.Hour
	// serialBytes is the size of a serial number. It leaves room to grow within the 20 bytes that X.509 allows.
	serialBytes = 16
)

// ServerCertificate returns the gateway's own certificate and chain. Its private key is never written to disk. A
// new certificate is issued when half of its lifetime has passed, and for each generation of the credentials.
func (k *Keyring) ServerCertificate() (*tls.Certificate, error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	now := time.Now()
	if k.server != nil && now.After(k.server.Leaf.NotBefore) && k.server.Leaf.NotAfter.Sub(now) > serverLife/2 {
		return k.server, nil
	}
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, fmt.Errorf("making the gateway's key: %w", err)
	}
	name := &url.URL{Scheme: uriScheme, Host: "gateway"} // signing.VerifyGateway requires this name
	template := leafTemplate("yakgate gateway", name, x509.ExtKeyUsageServerAuth, serverLife)
	for _, host := range slices.Compact(slices.Sorted(slices.Values(append(machineHosts(), k.hosts...)))) {
		if ip := net.ParseIP(host); ip != nil {
			template.IPAddresses = append(template.IPAddresses, ip)
		} else {
			template.DNSNames = append(template.DNSNames, host)
		}
	}
	chain, leaf, err := k.current.Load().issue(template, key.Public())
	if err != nil {
		return nil, err
	}
	k.server = &tls.Certificate{Certificate: chain, PrivateKey: key, Leaf: leaf}
	return k.server, nil
}

// Issue makes an agent's certificate for the key of a PKCS #10 request. The certificate is valid for at least ttl.
// Its serial is greater than after, and greater than any serial that this Keyring has issued. Serials from
// different gateways are ordered by their clocks.
func (k *Keyring) Issue(id signing.Identity, csr []byte, ttl time.Duration, after []byte) (chain [][]byte, leaf *x509.Certificate, err error) {
	key, err := requestedKey(csr)
	if err != nil {
		return nil, nil, err
	}
	if len(after) > serialBytes {
		return nil, nil, fault.New(fault.Internal, "the recorded serial of agent %s is not one of ours; restore the store from a backup, or enrol the host again", id.AgentID)
	}
	template := leafTemplate("yakgate agent", id.URI(), x509.ExtKeyUsageClientAuth, ttl)
	template.SerialNumber = k.nextSerial(new(big.Int).SetBytes(after))
	return k.current.Load().issue(template, key)
}

// VerifyAgent checks that one of this installation's CAs, even a retired one, issued an agent's certificate. It
// ignores expiry. A certificate is public, so success proves nothing about who sent it.
func (k *Keyring) VerifyAgent(der []byte) (*x509.Certificate, signing.Identity, error) {
	if len(der) > CertificateBytes {
		return nil, signing.Identity{}, fault.Field("certificate", "has %d bytes, and %d is the most", len(der), CertificateBytes)
	}
	cert, err := x509.ParseCertificate(der)
	if err != nil {
		return nil, signing.Identity{}, fault.Field("certificate", "is not a DER certificate: %w", err)
	}
	isIssuer := func(ca *x509.Certificate) bool { return cert.CheckSignatureFrom(ca) == nil }
	if !slices.ContainsFunc(k.current.Load().everyCA, isIssuer) {
		return nil, signing.Identity{}, fault.New(fault.Unauthorized,
			"the certificate was not issued by this installation; check the gateway's address, or enrol the host again with a new token")
	}
	id, err := signing.IdentityOf(cert)
	if err != nil {
		return nil, id, err
	}
	return cert, id, nil
}

// HasRetiredCA reports whether a certificate that VerifyAgent accepted is from a CA that is retired.
func (k *Keyring) HasRetiredCA(cert *x509.Certificate) bool {
	g := k.current.Load()
	isIssuer := func(ca *x509.Certificate) bool { return cert.CheckSignatureFrom(ca) == nil }
	return !slices.ContainsFunc(g.everyCA[:len(g.trust.GetIssuingCas())], isIssuer)
}

func requestedKey(csr []byte) (*ecdsa.PublicKey, error) {
	if len(csr) > CertificateBytes {
		return nil, fault.Field("csr", "has %d bytes, and %d is the most", len(csr), CertificateBytes)
	}
	request, err := x509.ParseCertificateRequest(csr)
	if err != nil {
		return nil, fault.Field("csr", "is not a PKCS #10 request in DER")
	}
	key, ok := request.PublicKey.(*ecdsa.PublicKey)
	if !ok || key.Curve != elliptic.P256() {
		return nil, fault.Field("csr", "must be for an ECDSA P-256 key")
	}
	if err := request.CheckSignature(); err != nil {
		return nil, fault.Field("csr", "is not signed by its own key")
	}
	return key, nil
}

// nextSerial returns the time in nanoseconds followed by 64 random bits. If that does not exceed both after and the
// previous serial, it returns the larger of those plus a small random step.
func (k *Keyring) nextSerial(after *big.Int) *big.Int {
	above := func(serial, floor *big.Int) *big.Int {
		if serial.Cmp(floor) > 0 {
			return serial
		}
		step := new(big.Int).SetBytes(append([]byte{1}, random(7)...))
		return step.Add(step, floor)
	}
	clock := binary.BigEndian.AppendUint64(nil, uint64(time.Now().UnixNano()))
	k.mu.Lock()
	defer k.mu.Unlock()
	// after comes from the store, so it must not move other agents' serials.
	k.lastSerial = above(new(big.Int).SetBytes(append(clock, random(8)...)), k.lastSerial)
	return above(k.lastSerial, after)
}

func leafTemplate(name string, uri *url.URL, usage x509.ExtKeyUsage, life time.Duration) *x509.Certificate {
	now := time.Now()
	return &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, URIs: []*url.URL{uri},
		NotBefore: now.Add(-backdate),
		// X.509 drops fractions of a second, which would cut the life short.
		NotAfter: now.Add(life + time.Second - 1).Truncate(time.Second),
		KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{usage}, BasicConstraintsValid: true,
	}
}

func (g *generation) issue(template *x509.Certificate, key crypto.PublicKey) ([][]byte, *x509.Certificate, error) {
	leaf, err := create(template, g.issuer, key, g.issuerKey)
	if err != nil {
		return nil, nil, err
	}
	return [][]byte{leaf.Raw, g.issuer.Raw, g.root.Raw}, leaf, nil
}

func create(template, parent *x509.Certificate, key crypto.PublicKey, parentKey crypto.Signer) (*x509.Certificate, error) {
	der, err := x509.CreateCertificate(rand.Reader, template, parent, key, parentKey)
	if err != nil {
		return nil, fmt.Errorf("signing a certificate: %w", err)
	}
	return x509.ParseCertificate(der)
}
