package keyring

import (
	"crypto"
	"crypto/x509"
	"math/big"
	"net/url"
	"strings"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// guestHost sets the certificates of other protocols' agents apart from those of
// ours, so that neither kind opens the other's listener.
const guestHost = "guest"

// IssueExternal makes the client certificate of an agent of another protocol. Its
// serial is greater than after.
func (k *Keyring) IssueExternal(tenantID, serverID string, key crypto.PublicKey, ttl time.Duration, after []byte) (chain [][]byte, leaf *x509.Certificate, err error) {
	name := &url.URL{Scheme: uriScheme, Host: guestHost, Path: "/" + tenantID + "/" + serverID}
	template := leafTemplate("yakgate guest", name, x509.ExtKeyUsageClientAuth, ttl)
	template.SerialNumber = k.nextSerial(new(big.Int).SetBytes(after))
	return k.current.Load().issue(template, key)
}

// VerifyExternal says whom IssueGuest made a certificate for. One that has expired
// is good for as long again as grace.
func (k *Keyring) VerifyExternal(cert *x509.Certificate, grace time.Duration) (tenantID, serverID string, err error) {
	at := time.Now()
	if late := at.Sub(cert.NotAfter); late > 0 && late <= grace {
		at = cert.NotAfter
	}
	_, err = cert.Verify(x509.VerifyOptions{Roots: k.ClientCAs(), CurrentTime: at, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}})
	if err != nil {
		return "", "", fault.New(fault.Unauthorized, "the client certificate is not accepted (%w); connect with a token to get another", err)
	}
	for _, u := range cert.URIs {
		if parts := strings.Split(u.Path, "/"); u.Host == guestHost && len(parts) == 3 {
			return parts[1], parts[2], nil
		}
	}
	return "", "", fault.New(fault.Unauthorized, "the client certificate is a native agent's; connect with a token for this protocol")
}
