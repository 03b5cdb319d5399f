package ssl

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/yakgate/yakgate/agent/internal/builtin/site"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
)

// keyPair is a chain and its key that a web server can load and a browser can use.
type keyPair struct {
	// chain starts at the leaf, and leaves out the root.
	chain []*x509.Certificate
	key   string
	// trusted says that the chain ends at a root that this host knows.
	trusted bool
	// incomplete says that the leaf came without an issuer, and that this host does not know that issuer.
	incomplete bool
}

// checkKeyPair makes the checks that the web servers' own tests leave out. Apache
// exits at a reload over some of these faults.
func checkKeyPair(chainPEM, keyPEM string, roots *x509.CertPool, now time.Time) (keyPair, error) {
	p, err := checkKeyPairWithAnyChain(chainPEM, keyPEM, roots, now)
	if err == nil && p.incomplete {
		return keyPair{}, fault.Field("certificate", "the chain is incomplete; add the certificate of its issuer, %q, "+
			"or set allow_incomplete_chain if only a CDN that trusts this issuer connects to the site", p.chain[0].Issuer)
	}
	return p, err
}

// checkKeyPairWithAnyChain is checkKeyPair for a leaf that may come without its issuer.
func checkKeyPairWithAnyChain(chainPEM, keyPEM string, roots *x509.CertPool, now time.Time) (keyPair, error) {
	certs, err := parseCertificates(chainPEM)
	if err != nil {
		return keyPair{}, fault.Field("certificate", "%w", err)
	}
	key, err := parseKey(keyPEM)
	if err != nil {
		return keyPair{}, fault.Field("private_key", "%w", err)
	}
	// If several certificates have the same key or subject, prefer the one that expires last.
	slices.SortStableFunc(certs, func(a, b *x509.Certificate) int { return b.NotAfter.Compare(a.NotAfter) })
	public, _ := key.Public().(interface{ Equal(crypto.PublicKey) bool })
	leaf := slices.IndexFunc(certs, func(c *x509.Certificate) bool { return public != nil && public.Equal(c.PublicKey) })
	if leaf < 0 {
		return keyPair{}, fault.Field("private_key", "it is not the key of the certificate; give the one that the certificate was requested with")
	}
	var p keyPair
	p.key, err = encodeKey(key)
	if err != nil {
		return keyPair{}, fault.Field("private_key", "it is not an RSA or ECDSA key")
	}
	var rooted bool
	p.chain, rooted = buildChain(certs[leaf], certs)
	if err := p.check(now); err != nil {
		return keyPair{}, fault.Field("certificate", "%w", err)
	}
	intermediates := x509.NewCertPool()
	for _, cert := range p.chain[1:] {
		intermediates.AddCert(cert)
	}
	at := now
	if at.Before(p.chain[0].NotBefore) {
		at = p.chain[0].NotBefore
	}
	_, err = p.chain[0].Verify(x509.VerifyOptions{Roots: roots, Intermediates: intermediates, CurrentTime: at})
	p.trusted = err == nil
	p.incomplete = !p.trusted && !rooted && len(p.chain) == 1
	return p, nil
}

// buildChain follows the signatures up from the leaf, and reports whether they reach a root.
func buildChain(leaf *x509.Certificate, certs []*x509.Certificate) (chain []*x509.Certificate, rooted bool) {
	chain = []*x509.Certificate{leaf}
	for last := leaf; !selfIssued(last); {
		var next *x509.Certificate
		for _, c := range certs {
			if slices.Contains(chain, c) || !bytes.Equal(last.RawIssuer, c.RawSubject) || last.CheckSignatureFrom(c) != nil {
				continue
			}
			if selfIssued(c) {
				rooted = true
			} else if next == nil {
				next = c
			}
		}
		if next == nil {
			return chain, rooted
		}
		chain = append(chain, next)
		last = next
	}
	return chain, true
}

func selfIssued(c *x509.Certificate) bool { return bytes.Equal(c.RawIssuer, c.RawSubject) }

func (p keyPair) check(now time.Time) error {
	leaf := p.chain[0]
	if len(leaf.DNSNames) == 0 {
		return errors.New("it lists no domain among its alternative names, and browsers look nowhere else")
	}
	if len(leaf.ExtKeyUsage)+len(leaf.UnknownExtKeyUsage) > 0 && !slices.Contains(leaf.ExtKeyUsage, x509.ExtKeyUsageServerAuth) {
		return errors.New("it is not meant for a TLS server")
	}
	for i, cert := range p.chain {
		who := "it"
		if i > 0 {
			who = fmt.Sprintf("%q in its chain", cert.Subject)
		}
		switch {
		case now.After(cert.NotAfter):
			return fmt.Errorf("%s expired at %s", who, cert.NotAfter.Format(time.RFC3339))
		case now.Add(wirelimit.ClockSkew).Before(cert.NotBefore):
			return fmt.Errorf("%s is not valid until %s, and this host's clock says %s", who, cert.NotBefore.Format(time.RFC3339), now.UTC().Format(time.RFC3339))
		case !strong(cert):
			return fmt.Errorf("%s is too weak or unusual; it needs RSA of 2048 bits or more or ECDSA of 256 or more, and SHA-256 or better", who)
		}
	}
	return nil
}

func strong(cert *x509.Certificate) bool {
	switch cert.SignatureAlgorithm {
	case x509.UnknownSignatureAlgorithm, x509.MD2WithRSA, x509.MD5WithRSA, x509.SHA1WithRSA, x509.DSAWithSHA1, x509.ECDSAWithSHA1:
		return false
	}
	switch key := cert.PublicKey.(type) {
	case *rsa.PublicKey:
		return key.N.BitLen() >= 2048
	case *ecdsa.PublicKey:
		return key.Params().BitSize >= 256
	}
	return false
}

func (p keyPair) describe(name string) site.Certificate {
	leaf := p.chain[0]
	var domains []string
	for _, domain := range leaf.DNSNames {
		domains = append(domains, strings.ToLower(domain))
	}
	slices.Sort(domains)
	sum := sha256.Sum256(leaf.Raw)
	return site.Certificate{
		Name: name, Domains: slices.Compact(domains), NotBefore: leaf.NotBefore, NotAfter: leaf.NotAfter,
		Serial: leaf.SerialNumber.Text(16), SHA256: hex.EncodeToString(sum[:]),
	}
}
