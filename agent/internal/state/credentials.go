package state

import (
	"bytes"
	"crypto/x509"
	"errors"
	"time"

	"github.com/yakgate/yakgate/enrollment"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
)

// Credentials are what an agent keeps in its credentials file. A value is never changed after it has been shared.
type Credentials struct {
	*enrollment.Credentials
	// Bound says that a gateway has welcomed this agent, so its token is spent.
	Bound bool
	// Name is the last name in the agent's settings that was also its name in the fleet. v0.1.0 did not record it.
	Name string
}

type credentialsJSON struct {
	Format          int       `json:"format"`
	Key             []byte    `json:"tls_key"`
	Chain           [][]byte  `json:"chain"`
	Bundle          []byte    `json:"bundle"`
	BundleSignature []byte    `json:"bundle_signature"`
	Bound           bool      `json:"bound"`
	Name            string    `json:"name,omitempty"`
	RenewAt         time.Time `json:"renew_at"`
}

// Leaf is the agent's certificate.
func (c *Credentials) Leaf() *x509.Certificate { return c.Chain[0] }

// Superseded reports whether a rotation has replaced the CA that issued the agent's certificate.
func (c *Credentials) Superseded() bool {
	cas := c.Bundle.GetIssuingCas()
	return len(cas) > 0 && !bytes.Equal(cas[0], c.Chain[1].Raw)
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
	c, err := enrollment.VerifyCredentials(id.Pin, signing.PublicKey(id.Key), key, &agentv1.Certificate{
		Chain: stored.Chain, Bundle: &agentv1.SignedBundle{Bundle: stored.Bundle, Signature: stored.BundleSignature},
	})
	if err != nil {
		return nil, f.damaged(credentialsFile, err)
	}
	c.RenewAt = stored.RenewAt
	return &Credentials{Credentials: c, Bound: stored.Bound, Name: stored.Name}, nil
}

// SaveCredentials writes the credentials.
func (f Folder) SaveCredentials(c *Credentials) error {
	key, err := x509.MarshalECPrivateKey(c.Key)
	if err != nil {
		return err
	}
	chain := make([][]byte, len(c.Chain))
	for i, cert := range c.Chain {
		chain[i] = cert.Raw
	}
	return writeJSON(f, credentialsFile, credentialsJSON{
		Format: format, Key: key, Chain: chain, Bound: c.Bound, Name: c.Name, RenewAt: c.RenewAt.UTC(),
		Bundle: c.SignedBundle.GetBundle(), BundleSignature: c.SignedBundle.GetSignature(),
	})
}
