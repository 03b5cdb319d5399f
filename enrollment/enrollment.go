// Package enrollment gets and renews an agent's certificate. It is for authors of agents that do not use package agent.
//
// An agent makes one Ed25519 identity key, and keeps it for life. It exchanges an enrolment token for its first
// Credentials, and renews them at their RenewAt. Each certificate has a new TLS key. The token carries the pin of the
// installation's root, and every reply is verified against that root.
//
// The package stores nothing and retries nothing. Save the identity key before enrolling. Save the first credentials
// before connecting or renewing, because either of those spends the token.
package enrollment

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"errors"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
	"github.com/yakgate/yakgate/signing/frames"
)

// Client requests certificates for one agent from one gateway. Address and IdentityKey are required.
type Client struct {
	// Address is the HOST:PORT of the gateway's listener for agents.
	Address string
	// IdentityKey is the agent's Ed25519 key.
	IdentityKey crypto.Signer
	// Transport defaults to HTTPS, with no proxy.
	Transport Transport
	// Now is the wall clock. It defaults to time.Now.
	Now func() time.Time
}

// Transport carries a request to the gateway at an address. Before it sends anything, it must check the gateway's
// certificates with signing.VerifyGateway. It returns the reply, and the gateway's issuing CA, which is the second
// certificate of the verified chain.
type Transport interface {
	Enroll(ctx context.Context, address string, req *agentv1.EnrollRequest) (*agentv1.Certificate, *x509.Certificate, error)
	Renew(ctx context.Context, address string, req *agentv1.RenewRequest) (*agentv1.Certificate, *x509.Certificate, error)
}

// Request is what an agent enrols with. Only Token is required.
type Request struct {
	Token Token
	// Name is what the agent asks to be called.
	Name string
	// Host describes the agent's server.
	Host *agentv1.Host
	// Previous holds the credentials of an earlier enrolment that lapsed before the agent connected. If their trust
	// bundle is newer than the gateway's, it is kept.
	Previous *Credentials
}

// Enroll exchanges a token for the agent's first credentials. Until the token is spent, a repeat with the same identity
// key gets the same identity, so a failed call is safe to retry.
func (c Client) Enroll(ctx context.Context, req Request) (*Credentials, error) {
	e, err := c.begin(req.Token.Pin)
	if err != nil {
		return nil, err
	}
	issued, gatewayCA, err := e.Transport.Enroll(ctx, c.Address, &agentv1.EnrollRequest{
		Token: req.Token.Text(), IdentityKey: e.publicKey, Csr: e.csr, Proof: e.proof, Name: req.Name, Host: req.Host,
	})
	if err != nil {
		return nil, err
	}
	return e.finish(issued, gatewayCA, req.Previous)
}

// Renew returns the credentials that follow the current ones, which stay valid. The gateway also renews a certificate
// that has expired within its recovery window.
func (c Client) Renew(ctx context.Context, current *Credentials) (*Credentials, error) {
	if current == nil || len(current.Chain) != chainLength {
		return nil, fault.Field("credentials", "must come from Enroll, Renew or VerifyCredentials")
	}
	e, err := c.begin(signing.PinOf(current.Chain[rootIndex]))
	if err != nil {
		return nil, err
	}
	issued, gatewayCA, err := e.Transport.Renew(ctx, c.Address, &agentv1.RenewRequest{
		Certificate: current.Chain[leafIndex].Raw, Csr: e.csr, Proof: e.proof,
	})
	if err != nil {
		return nil, err
	}
	return e.finish(issued, gatewayCA, current)
}

// Retryable reports whether a failed Enroll or Renew may succeed later, and how long the gateway asked the agent to
// wait first. The wait is zero if the gateway named none. A custom Transport's own errors count as retryable.
func Retryable(err error) (wait time.Duration, ok bool) {
	if e, known := errors.AsType[*fault.Error](err); known {
		return e.RetryAfter(), e.Retryable
	}
	return 0, err != nil
}

// exchange is one request for a certificate.
type exchange struct {
	// Client has its defaults filled in.
	Client
	pin       signing.Pin
	publicKey ed25519.PublicKey
	tlsKey    *ecdsa.PrivateKey
	csr       []byte
	proof     *agentv1.KeyProof
}

// begin makes a TLS key, a certificate request for it, and the proof that the identity key made that request.
func (c Client) begin(pin signing.Pin) (*exchange, error) {
	if c.Now == nil {
		c.Now = time.Now
	}
	if c.Transport == nil {
		c.Transport = httpsTransport{pin: pin, now: c.Now}
	}
	e := &exchange{Client: c, pin: pin}
	if c.IdentityKey != nil {
		e.publicKey, _ = c.IdentityKey.Public().(ed25519.PublicKey)
	}
	if e.publicKey == nil {
		return nil, fault.Field("IdentityKey", "must be an Ed25519 key; make one with ed25519.GenerateKey, and keep it")
	}
	var err error
	e.tlsKey, err = ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	e.csr, err = x509.CreateCertificateRequest(rand.Reader, &x509.CertificateRequest{}, e.tlsKey)
	if err != nil {
		return nil, err
	}
	e.proof, err = frames.Prove(c.IdentityKey, e.csr, c.Now())
	return e, err
}

// finish verifies the gateway's reply. The previous credentials may be nil.
func (e *exchange) finish(issued *agentv1.Certificate, gatewayCA *x509.Certificate, previous *Credentials) (*Credentials, error) {
	c, err := VerifyCredentials(e.pin, e.publicKey, e.tlsKey, issued)
	if err == nil && previous != nil {
		c, err = c.WithBundle(previous.SignedBundle)
	}
	if err != nil {
		return nil, fault.Retry(fault.InvalidSignature,
			"the gateway %s issued a certificate that the agent cannot use: %w", e.Address, err)
	}
	if err := c.CheckIssuer(gatewayCA); err != nil {
		return nil, err
	}
	leaf := c.Chain[leafIndex]
	life := leaf.NotAfter.Sub(leaf.NotBefore)
	wait := life / 2
	if ms := issued.GetRenewAfterMs(); ms > 0 && ms < life.Milliseconds() {
		wait = time.Duration(ms) * time.Millisecond
	}
	c.RenewAt = e.Now().Add(wait)
	return c, nil
}
