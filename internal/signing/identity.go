package signing

import (
	"crypto"
	"crypto/ed25519"
	"crypto/x509"
	"encoding/hex"
	"net/url"
	"strings"
	"time"

	"github.com/yakgate/yakgate/internal/fault"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

const (
	uriScheme = "yakgate"
	proofKind = "key-proof"
)

// Identity is who an agent's certificate says that it is. Nothing else is asked.
type Identity struct {
	TenantID, ServerID, AgentID string
	// Key is the Ed25519 key that signs the agent's messages.
	Key []byte
	// TokenID names the token that the agent enrolled with.
	TokenID string
}

// URI is the identity as a certificate's subject alternative name.
func (id Identity) URI() *url.URL {
	return &url.URL{
		Scheme: uriScheme, Host: "agent",
		Path:     "/" + id.TenantID + "/" + id.ServerID + "/" + id.AgentID,
		RawQuery: url.Values{"key": {hex.EncodeToString(id.Key)}, "token": {id.TokenID}}.Encode(),
	}
}

// GatewayURI is the name that only gateways' certificates have.
func GatewayURI() *url.URL { return &url.URL{Scheme: uriScheme, Host: "gateway"} }

// IdentityOf reads an agent's certificate. The caller verifies its chain.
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

// Prove shows that the holder of an identity key asks for a certificate now.
func Prove(key crypto.Signer, csr []byte, now time.Time) (*agentv1.KeyProof, error) {
	timestamp := Timestamp(now)
	signature, err := Sign(key, proofKind, append([]byte(timestamp+"\x00"), csr...))
	return &agentv1.KeyProof{Timestamp: timestamp, Signature: signature}, err
}

// CheckProof verifies what Prove made.
func CheckProof(proof *agentv1.KeyProof, key, csr []byte, now time.Time) error {
	if !Verify(proofKind, append([]byte(proof.GetTimestamp()+"\x00"), csr...), proof.GetSignature(), key) {
		return fault.New(fault.InvalidSignature, "the request for a certificate is not signed by the agent's identity key")
	}
	_, err := CheckTimestamp(proof.GetTimestamp(), now)
	return err
}
