package ssl

import (
	"crypto/ecdsa"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"strings"
	"testing"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
)

func TestPEMAsPeoplePasteItReadsLikeTheCleanForm(t *testing.T) {
	root := Make(t, nil, nil, nil)
	upper := Make(t, root, nil, nil)
	lower := Make(t, upper, nil, nil)
	leaf := Make(t, lower, nil, nil, "a.test")
	clean := leaf.PEM + lower.PEM + upper.PEM
	sec1, _ := x509.MarshalECPrivateKey(leaf.key.(*ecdsa.PrivateKey))
	oldKey := "-----BEGIN EC PARAMETERS-----\nBggqhkjOPQMBBw==\n-----END EC PARAMETERS-----\n" + string(pem.EncodeToMemory(&pem.Block{Type: "EC PRIVATE KEY", Bytes: sec1}))
	same := func(s string) string { return s }
	for name, c := range map[string]struct {
		chain string
		spoil func(string) string
	}{
		"CRLF and a BOM":    {clean, func(s string) string { return "\ufeff" + strings.ReplaceAll(s, "\n", "\r\n") }},
		"text around":       {clean, func(s string) string { return "Dear customer: " + strings.TrimSpace(s) + " Regards\n------\n" }},
		"indented, spaced":  {clean, func(s string) string { return strings.ReplaceAll(s, "\n", " \n\n    ") }},
		"joined by cat":     {clean, func(s string) string { return strings.ReplaceAll(s, "-----\n-----", "----------") }},
		"out of order":      {root.PEM + upper.PEM + leaf.PEM + lower.PEM, same},
		"repeats and stray": {leaf.PEM + clean + Make(t, nil, nil, nil).PEM, same},
	} {
		p, err := checkKeyPair(c.spoil(c.chain), c.spoil(oldKey), x509.NewCertPool(), time.Now())
		if err != nil || encodeChain(p.chain) != clean || p.key != leaf.KeyPEM {
			t.Errorf("%s: a chain of %d, %v", name, len(p.chain), err)
		}
	}
}

func TestAPairThatCannotBeServedIsRefusedByField(t *testing.T) {
	root := Make(t, nil, nil, nil)
	issuer := Make(t, root, nil, nil)
	leaf := Make(t, issuer, nil, nil, "a.test")
	refused := func(chain, key, want string) {
		t.Helper()
		_, err := checkKeyPair(chain, key, x509.NewCertPool(), time.Now())
		if !fault.Is(err, fault.InvalidArgs) || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	chain := leaf.PEM + issuer.PEM
	lines := strings.SplitAfter(chain, "\n")
	refused(chain[:200], leaf.KeyPEM, "certificate: it is cut short")
	refused(chain[:len(chain)-60], leaf.KeyPEM, "certificate: it is cut short")
	refused(chain[40:], leaf.KeyPEM, "certificate: it is cut short")
	refused(strings.Join(lines[:3], "")+strings.Join(lines[4:], ""), leaf.KeyPEM, "certificate: certificate 1 is cut short")
	refused("hello", leaf.KeyPEM, "certificate: it holds no PEM")
	refused(strings.Repeat(chain, 9), leaf.KeyPEM, "certificate: it holds 18 blocks")
	refused(leaf.PEM, leaf.KeyPEM, "certificate: the chain is incomplete")
	namesake := Make(t, root, nil, func(c *x509.Certificate) { c.Subject = issuer.Cert.Subject })
	refused(leaf.PEM+namesake.PEM, leaf.KeyPEM, "certificate: the chain is incomplete")
	refused(chain, issuer.KeyPEM, "certificate: it lists no domain")
	refused(chain, leaf.KeyPEM[:100], "private_key: it is cut short")
	refused(chain, strings.ReplaceAll(leaf.KeyPEM, "PRIVATE", "ENCRYPTED PRIVATE"), "private_key: it is encrypted")

	small, err := rsa.GenerateKey(rand.Reader, 1024)
	if err != nil {
		t.Fatal(err)
	}
	weak := Make(t, issuer, small, nil, "a.test")
	refused(weak.PEM+issuer.PEM, leaf.KeyPEM, "private_key: it is not the key of the certificate")
	refused(weak.PEM+issuer.PEM, weak.KeyPEM, "certificate: it is too weak")
	expire := func(c *x509.Certificate) { c.NotAfter = time.Now().Add(-time.Minute) }
	for want, edit := range map[string]func(*x509.Certificate){
		"it expired":            expire,
		"it is not valid until": func(c *x509.Certificate) { c.NotBefore = time.Now().Add(30 * time.Minute) },
		"it is not meant":       func(c *x509.Certificate) { c.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth} },
	} {
		bad := Make(t, issuer, nil, edit, "a.test")
		refused(bad.PEM+issuer.PEM, bad.KeyPEM, "certificate: "+want)
	}
	stale := Make(t, root, nil, expire)
	under := Make(t, stale, nil, nil, "a.test")
	refused(under.PEM+stale.PEM, under.KeyPEM, `certificate: "CN=`+stale.Cert.Subject.CommonName+`" in its chain expired`)
}

func FuzzAnAcceptedPairIsWrittenInAFormThatReadsTheSame(f *testing.F) {
	leaf := Make(f, nil, nil, nil, "a.test")
	f.Add(leaf.PEM, leaf.KeyPEM)
	f.Add("\ufeffx"+leaf.PEM+"-----BEGIN ", leaf.PEM+leaf.KeyPEM)
	f.Fuzz(func(t *testing.T, chain, key string) {
		p, err := checkKeyPair(chain, key, x509.NewCertPool(), leaf.Cert.NotBefore)
		if err != nil {
			if !fault.Is(err, fault.InvalidArgs) {
				t.Fatal(err)
			}
			return
		}
		if certs, err := parseCertificates(encodeChain(p.chain)); err != nil || len(certs) != len(p.chain) {
			t.Fatalf("%d of %d certificates, %v", len(certs), len(p.chain), err)
		}
	})
}
