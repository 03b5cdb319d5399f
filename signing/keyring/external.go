package keyring

import (
	"crypto"
	"crypto/x509"
	"math/big"
	"net/url"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// externalHost is the host in the URI of an external agent's certificate. Native agents' certificates have another,
// so neither kind of certificate is accepted by the other kind's listener.
const externalHost = "guest"

// IssueExternal makes the client certificate of an external agent. Its serial is greater than after.
func (k *Keyring) IssueExternal(tenantID, serverID string, key crypto.PublicKey, ttl time.Duration, after []byte) (chain [][]byte, leaf *x509.Certificate, err error) {
	name := &url.URL{Scheme: uriScheme, Host: externalHost, Path: "/" + tenantID + "/" + serverID}
	template := leafTemplate("yakgate guest", name, x509.ExtKeyUsageClientAuth, ttl)
	template.SerialNumber = k.nextSerial(new(big.Int).SetBytes(after))
	return k.current.Load().issue(template, key)
}

// VerifyExternal verifies a certificate from IssueExternal, and returns the tenant and the server that it names. An
// expired certificate is still accepted for the period grace.
func (k *Keyring) VerifyExternal(cert *x509.Certificate, grace time.Duration) (tenantID, serverID string, err error) {
	at := time.Now()
	if late := at.Sub(cert.NotAfter); late > 0 && late <= grace {
		at = cert.NotAfter
	}
	_, err = cert.Verify(x509.VerifyOptions{Roots: k.ClientCAs(), CurrentTime: at, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}})
	if err != nil {
		return "", "", fault.New(fault.Unauthorized, "the client certificate is not accepted (%w); connect with a token to get another", err)
	}
	tenantID, serverID, found := namesIn(cert, externalHost)
	if !found {
		return "", "", fault.New(fault.Unauthorized,
			"the client certificate is a native agent's or an API key's; connect with a token for this protocol")
	}
	return tenantID, serverID, nil
}
