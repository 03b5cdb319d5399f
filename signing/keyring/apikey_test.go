package keyring_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"strings"
	"testing"
	"time"

	"github.com/yakgate/yakgate/signing"
	"github.com/yakgate/yakgate/signing/keyring"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func newInstallationAndRequest(t *testing.T) (*keyring.Keyring, *ecdsa.PrivateKey, []byte) {
	dir := t.TempDir()
	expect.Must(keyring.Init(dir))
	key := expect.Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	return expect.Must(keyring.Open(dir, nil)), key, expect.Must(x509.CreateCertificateRequest(rand.Reader, new(x509.CertificateRequest), key))
}

func leafOf(_ [][]byte, leaf *x509.Certificate, err error) *x509.Certificate {
	expect.OK(err)
	return leaf
}

func TestNoKindOfCertificatePassesAsAnother(t *testing.T) {
	k, key, csr := newInstallationAndRequest(t)
	gateway := expect.Must(k.ServerCertificate())
	agent := signing.Identity{TenantID: "t", ServerID: "s", AgentID: "a", Key: make([]byte, 32)}
	for kind, cert := range map[string]*x509.Certificate{
		"API key":  leafOf(k.IssueForAPIKey("t", "k", csr, time.Now().Add(time.Hour))),
		"agent":    leafOf(k.Issue(agent, csr, time.Hour, nil)),
		"external": leafOf(k.IssueExternal("t", "k", key.Public(), time.Hour, nil)),
		"gateway":  gateway.Leaf,
	} {
		errs := map[string]error{}
		_, _, errs["API key"] = k.VerifyForAPIKey(cert)
		_, _, errs["agent"] = k.VerifyAgent(cert.Raw)
		_, _, errs["external"] = k.VerifyExternal(cert, 0)
		chain := []*x509.Certificate{cert, expect.Must(x509.ParseCertificate(gateway.Certificate[1])), k.Root()}
		_, errs["gateway"] = signing.VerifyGateway(chain, k.Pin(), time.Now())
		for verifier, err := range errs {
			if (err == nil) != (verifier == kind) {
				t.Errorf("the certificate of the kind %q, verified as %q, gave %v", kind, verifier, err)
			}
		}
	}
}

func TestAnAPIKeysCertificateEndsWhenItExpiresOrItsCAIsRetired(t *testing.T) {
	k, _, csr := newInstallationAndRequest(t)
	other, _, _ := newInstallationAndRequest(t)
	issue := func(by *keyring.Keyring, ttl time.Duration) *x509.Certificate {
		return leafOf(by.IssueForAPIKey("t", "k", csr, time.Now().Add(ttl)))
	}
	check := func(what string, cert *x509.Certificate, refusal string) {
		t.Helper()
		tenantID, keyID, err := k.VerifyForAPIKey(cert)
		if refusal == "" && (tenantID != "t" || keyID != "k") || refusal != "" && (err == nil || !strings.Contains(err.Error(), refusal)) {
			t.Errorf("%s gave %q, %q and %v", what, tenantID, keyID, err)
		}
	}
	check("an expired one", issue(k, -time.Minute), "expired at")
	check("another installation's", issue(other, time.Hour), "not one that this installation issued")

	old := issue(k, time.Hour)
	for range 2 {
		expect.Must(k.Rotate(k.Generation(), nil))
		check("an old one during the rotation", old, "")
	}
	replacement := issue(k, time.Hour)
	expect.Must(k.Rotate(k.Generation(), nil))
	check("an old one after the rotation", old, "retired")
	check("its replacement", replacement, "")
}
