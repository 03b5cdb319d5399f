package state

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"slices"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
)

// chainLinks are an agent's certificate, its issuing CA and the root.
const chainLinks = 3

// Credentials are a TLS key with its certificate, and the highest trust bundle
// seen. They are one file, so they change together. A value is never changed.
type Credentials struct {
	Key   *ecdsa.PrivateKey
	Chain []*x509.Certificate
	Agent signing.Identity

	Signed *agentv1.SignedBundle
	Bundle *agentv1.TrustBundle
	// Bound says that a gateway has welcomed this agent, so its token is spent.
	Bound bool
	// RenewAt is by this host's clock. The certificate cannot say when half its life
	// is over, because it is dated back to allow for slow clocks.
	RenewAt time.Time
}

type credentialsJSON struct {
	Format          int       `json:"format"`
	Key             []byte    `json:"tls_key"`
	Chain           [][]byte  `json:"chain"`
	Bundle          []byte    `json:"bundle"`
	BundleSignature []byte    `json:"bundle_signature"`
	Bound           bool      `json:"bound"`
	RenewAt         time.Time `json:"renew_at"`
}

// NewRequest returns a new TLS key and a request for its certificate.
func NewRequest() (*ecdsa.PrivateKey, []byte, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, nil, err
	}
	csr, err := x509.CreateCertificateRequest(rand.Reader, &x509.CertificateRequest{}, key)
	return key, csr, err
}

// Accept checks that a certificate is for these keys and from the pinned root.
func Accept(id *Identity, key *ecdsa.PrivateKey, issued *agentv1.Certificate) (*Credentials, error) {
	c := &Credentials{Key: key, Signed: issued.GetBundle()}
	for _, der := range issued.GetChain() {
		cert, err := x509.ParseCertificate(der)
		if err != nil {
			return nil, err
		}
		c.Chain = append(c.Chain, cert)
	}
	if len(c.Chain) != chainLinks || signing.PinOf(c.Root()) != id.Pin {
		return nil, errors.New("the certificate is not from the pinned root")
	}
	err := errors.Join(c.Leaf().CheckSignatureFrom(c.Issuer()), c.Issuer().CheckSignatureFrom(c.Root()))
	if err != nil {
		return nil, err
	}
	if c.Agent, err = signing.IdentityOf(c.Leaf()); err != nil {
		return nil, err
	}
	if !key.PublicKey.Equal(c.Leaf().PublicKey) || !bytes.Equal(c.Agent.Key, signing.PublicKey(id.Key)) {
		return nil, errors.New("the certificate is for other keys")
	}
	if c.Bundle, err = signing.OpenBundle(c.Signed, c.Root()); err != nil {
		return nil, err
	}
	return c, nil
}

// Leaf is the agent's certificate.
func (c *Credentials) Leaf() *x509.Certificate { return c.Chain[0] }

// Issuer is the CA that issued it.
func (c *Credentials) Issuer() *x509.Certificate { return c.Chain[1] }

// Root is the pinned root.
func (c *Credentials) Root() *x509.Certificate { return c.Chain[2] }

// TLS is what the agent presents. The gateway has the rest of the chain, and would
// keep a copy of it for each connection.
func (c *Credentials) TLS() *tls.Certificate {
	return &tls.Certificate{Certificate: [][]byte{c.Leaf().Raw}, PrivateKey: c.Key, Leaf: c.Leaf()}
}

func (c *Credentials) der() [][]byte { return [][]byte{c.Leaf().Raw, c.Issuer().Raw, c.Root().Raw} }

// Follow returns the credentials with a bundle that the root signed, if that is
// newer, and otherwise the same value.
func (c *Credentials) Follow(signed *agentv1.SignedBundle) (*Credentials, error) {
	if bytes.Equal(signed.GetBundle(), c.Signed.GetBundle()) {
		return c, nil
	}
	bundle, err := signing.OpenBundle(signed, c.Root())
	if err != nil || bundle.GetVersion() <= c.Bundle.GetVersion() {
		return c, err
	}
	next := *c
	next.Signed, next.Bundle = signed, bundle
	return &next, nil
}

// CheckIssuer refuses a gateway whose issuing CA the bundle does not list.
func (c *Credentials) CheckIssuer(ca *x509.Certificate) error {
	if slices.ContainsFunc(c.Bundle.GetIssuingCas(), func(der []byte) bool { return bytes.Equal(der, ca.Raw) }) {
		return nil
	}
	return fault.Retry(fault.Unauthorized,
		"the gateway's certificate is from a CA that trust bundle %d does not list; give that gateway the current credentials folder", c.Bundle.GetVersion())
}

// Superseded reports whether another CA than the certificate's now issues them.
func (c *Credentials) Superseded() bool {
	cas := c.Bundle.GetIssuingCas()
	return len(cas) > 0 && !bytes.Equal(cas[0], c.Issuer().Raw)
}

// Credentials reads the credentials. They are nil before enrolment.
func (f Folder) Credentials(id *Identity) (*Credentials, error) {
	var stored credentialsJSON
	if found, err := readJSON(f, credentialsFile, &stored); !found || err != nil {
		return nil, err
	}
	if id == nil {
		return nil, f.damaged(identityFile, errors.New("it is missing"))
	}
	key, err := x509.ParseECPrivateKey(stored.Key)
	if err != nil {
		return nil, f.damaged(credentialsFile, err)
	}
	c, err := Accept(id, key, &agentv1.Certificate{
		Chain: stored.Chain, Bundle: &agentv1.SignedBundle{Bundle: stored.Bundle, Signature: stored.BundleSignature},
	})
	if err != nil {
		return nil, f.damaged(credentialsFile, err)
	}
	c.Bound, c.RenewAt = stored.Bound, stored.RenewAt
	return c, nil
}

// SaveCredentials writes the credentials.
func (f Folder) SaveCredentials(c *Credentials) error {
	key, err := x509.MarshalECPrivateKey(c.Key)
	if err != nil {
		return err
	}
	return writeJSON(f, credentialsFile, credentialsJSON{
		Format: format, Key: key, Chain: c.der(), Bound: c.Bound, RenewAt: c.RenewAt.UTC(),
		Bundle: c.Signed.GetBundle(), BundleSignature: c.Signed.GetSignature(),
	})
}
