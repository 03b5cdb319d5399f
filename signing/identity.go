package signing

import (
	"crypto/ed25519"
	"crypto/x509"
	"encoding/hex"
	"net/url"
	"strings"

	"github.com/yakgate/yakgate/internal/base/fault"
)

const uriScheme = "yakgate"

// Identity is who an agent is. It comes from the agent's certificate, and from nothing else that the agent sends.
type Identity struct {
	TenantID, ServerID, AgentID string
	// Key is the Ed25519 public key that verifies the agent's messages.
	Key []byte
	// TokenID names the token that the agent enrolled with.
	TokenID string
}

// URI returns the identity as a certificate's subject alternative name.
func (id Identity) URI() *url.URL {
	return &url.URL{
		Scheme: uriScheme, Host: "agent",
		Path:     "/" + id.TenantID + "/" + id.ServerID + "/" + id.AgentID,
		RawQuery: url.Values{"key": {hex.EncodeToString(id.Key)}, "token": {id.TokenID}}.Encode(),
	}
}

// IdentityOf reads the identity in an agent's certificate. The caller must verify the certificate's chain.
func IdentityOf(cert *x509.Certificate) (Identity, error) {
	for _, u := range cert.URIs {
		parts := strings.Split(u.Path, "/")
		key, err := hex.DecodeString(u.Query().Get("key"))
		if u.Scheme == uriScheme && u.Host == "agent" && len(parts) == 4 && err == nil && len(key) == ed25519.PublicKeySize {
			return Identity{TenantID: parts[1], ServerID: parts[2], AgentID: parts[3], Key: key, TokenID: u.Query().Get("token")}, nil
		}
	}
	return Identity{}, fault.New(fault.Unauthorized, "the certificate is not an agent's; enrol with a token to get one")
}
