package ssl

import (
	"context"
	"crypto"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"log/slog"
	"testing"
	"time"
)

// SetClock makes it later than it is.
func (c *Certificates) SetClock(ahead time.Duration) {
	c.now = func() time.Time { return time.Now().Add(ahead) }
}

// Made is a certificate of a test's own.
type Made struct {
	Cert        *x509.Certificate
	PEM, KeyPEM string
	key         crypto.Signer
}

// Make makes a CA, or a leaf if it is given names. A nil issuer makes it sign itself.
func Make(t testing.TB, issuer *Made, key crypto.Signer, edit func(*x509.Certificate), names ...string) *Made {
	t.Helper()
	var err error
	if key == nil {
		if key, _, err = newKey(); err != nil {
			t.Fatal(err)
		}
	}
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: rand.Text()}, DNSNames: names, IsCA: len(names) == 0, BasicConstraintsValid: true,
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour),
	}
	if edit != nil {
		edit(template)
	}
	if issuer == nil {
		issuer = &Made{Cert: template, key: key}
	}
	der, err := x509.CreateCertificate(rand.Reader, template, issuer.Cert, key.Public(), issuer.key)
	if err != nil {
		t.Fatal(err)
	}
	m := &Made{key: key}
	if m.Cert, err = x509.ParseCertificate(der); err != nil {
		t.Fatal(err)
	}
	m.PEM = encodeChain([]*x509.Certificate{m.Cert})
	if m.KeyPEM, err = encodeKey(key); err != nil {
		t.Fatal(err)
	}
	return m
}

// SetNameServerPort moves the port at which zones' own name servers are asked.
func (c *Certificates) SetNameServerPort(port int) { c.nameServerPort = uint16(port) }

// WorkOnce does one round of Work.
func (c *Certificates) WorkOnce(ctx context.Context) { c.workOnce(ctx, slog.New(slog.DiscardHandler)) }
