package enrollment

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"slices"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
)

// The positions in a certificate chain, and its length.
const (
	leafIndex = iota
	issuerIndex
	rootIndex
	chainLength
)

// Credentials are a TLS key, its certificate, and the newest trust bundle that the agent has seen. To keep them, save
// Key, Chain, SignedBundle and RenewAt together. No function of this package changes a value that it is given.
type Credentials struct {
	Key *ecdsa.PrivateKey
	// Chain is the agent's certificate, its issuing CA and the root.
	Chain []*x509.Certificate
	// Agent is who the certificate says that the agent is.
	Agent signing.Identity
	// Bundle lists the installation's issuing CAs and command keys. SignedBundle is Bundle as the root signed it.
	Bundle       *agentv1.TrustBundle
	SignedBundle *agentv1.SignedBundle
	// RenewAt is when to renew, by the Client's clock. It cannot be computed from the certificate, which is dated back
	// to allow for slow clocks.
	RenewAt time.Time
}

// VerifyCredentials rebuilds credentials from their saved parts. It checks that the chain and the bundle come from the
// pinned root, and that the certificate is for both keys. It accepts an expired certificate, and leaves RenewAt zero.
func VerifyCredentials(pin signing.Pin, identityKey ed25519.PublicKey, tlsKey *ecdsa.PrivateKey, issued *agentv1.Certificate) (*Credentials, error) {
	var chain []*x509.Certificate
	for _, der := range issued.GetChain() {
		cert, err := x509.ParseCertificate(der)
		if err != nil {
			return nil, err
		}
		chain = append(chain, cert)
	}
	if len(chain) != chainLength || signing.PinOf(chain[rootIndex]) != pin {
		return nil, errors.New("the certificate is not from the pinned root")
	}
	leaf, issuer, root := chain[leafIndex], chain[issuerIndex], chain[rootIndex]
	if err := errors.Join(leaf.CheckSignatureFrom(issuer), issuer.CheckSignatureFrom(root)); err != nil {
		return nil, err
	}
	agent, err := signing.IdentityOf(leaf)
	if err != nil {
		return nil, err
	}
	if !tlsKey.PublicKey.Equal(leaf.PublicKey) || !bytes.Equal(agent.Key, identityKey) {
		return nil, errors.New("the certificate is for other keys")
	}
	bundle, err := signing.OpenBundle(issued.GetBundle(), root)
	if err != nil {
		return nil, err
	}
	return &Credentials{Key: tlsKey, Chain: chain, Agent: agent, Bundle: bundle, SignedBundle: issued.GetBundle()}, nil
}

// TLS returns the client certificate for a connection to a gateway. It leaves out the CAs: the gateway has them
// already, and would keep a copy for each connection.
func (c *Credentials) TLS() *tls.Certificate {
	leaf := c.Chain[leafIndex]
	return &tls.Certificate{Certificate: [][]byte{leaf.Raw}, PrivateKey: c.Key, Leaf: leaf}
}

// WithBundle returns a copy of c with a newer trust bundle, such as the one in a gateway's welcome. It returns c itself
// if the bundle is not newer. It fails if the root did not sign the bundle.
func (c *Credentials) WithBundle(signed *agentv1.SignedBundle) (*Credentials, error) {
	if bytes.Equal(signed.GetBundle(), c.SignedBundle.GetBundle()) {
		return c, nil
	}
	bundle, err := signing.OpenBundle(signed, c.Chain[rootIndex])
	if err != nil {
		return nil, err
	}
	if bundle.GetVersion() <= c.Bundle.GetVersion() {
		return c, nil
	}
	next := *c
	next.Bundle = bundle
	next.SignedBundle = signed
	return &next, nil
}

// CheckIssuer fails unless the trust bundle lists the CA that issued a gateway's certificate. The pin alone would
// still accept a CA that a rotation has retired.
func (c *Credentials) CheckIssuer(ca *x509.Certificate) error {
	if ca != nil && slices.ContainsFunc(c.Bundle.GetIssuingCas(), func(der []byte) bool { return bytes.Equal(der, ca.Raw) }) {
		return nil
	}
	return fault.Retry(fault.Unauthorized,
		"the gateway's certificate is from a CA that trust bundle %d does not list; give that gateway the current credentials folder",
		c.Bundle.GetVersion())
}
