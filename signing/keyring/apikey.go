package keyring

import (
	"crypto/x509"
	"math/big"
	"net/url"
	"strings"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// apiKeyHost is the host in the URI of an API key's certificate. Agents and gateways have other hosts, and each
// verifier requires its own, so no kind of certificate passes as another.
const apiKeyHost = "api-key"

// IssueForAPIKey makes a client certificate for the key of a PKCS #10 request. It names an API key and the tenant in
// which that acts, and holds none of the API key's rights.
func (k *Keyring) IssueForAPIKey(
	tenantID, keyID string, csr []byte, notAfter time.Time,
) (chain [][]byte, leaf *x509.Certificate, err error) {
	key, err := requestedKey(csr)
	if err != nil {
		return nil, nil, err
	}
	name := &url.URL{Scheme: uriScheme, Host: apiKeyHost, Path: "/" + tenantID + "/" + keyID}
	template := leafTemplate("yakgate API key", name, x509.ExtKeyUsageClientAuth, 0)
	template.NotAfter = notAfter
	template.SerialNumber = k.nextSerial(new(big.Int))
	return k.current.Load().issue(template, key)
}

// VerifyForAPIKey verifies a certificate from IssueForAPIKey, and returns the tenant and the API key that it names.
// A certificate is public, so the caller must have taken it from a TLS handshake.
func (k *Keyring) VerifyForAPIKey(cert *x509.Certificate) (tenantID, keyID string, err error) {
	const remedy = "get one with `yakgate key certificate`"
	_, err = cert.Verify(x509.VerifyOptions{Roots: k.ClientCAs(), KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}})
	if err != nil {
		why := "is not one that this installation issued for a client, or its CA has been retired"
		if time.Now().After(cert.NotAfter) {
			why = "expired at " + cert.NotAfter.Format(time.RFC3339)
		}
		return "", "", fault.New(fault.Unauthorized, "the client certificate %s; %s", why, remedy)
	}
	tenantID, keyID, found := namesIn(cert, apiKeyHost)
	if !found {
		return "", "", fault.New(fault.Unauthorized, "the client certificate is an agent's, and not an API key's; %s", remedy)
	}
	return tenantID, keyID, nil
}

// namesIn returns the two parts of the path of a certificate's URI that has this host.
func namesIn(cert *x509.Certificate, host string) (tenantID, id string, found bool) {
	for _, u := range cert.URIs {
		if parts := strings.Split(u.Path, "/"); u.Scheme == uriScheme && u.Host == host && len(parts) == 3 {
			return parts[1], parts[2], true
		}
	}
	return "", "", false
}
