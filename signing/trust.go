package signing

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"fmt"
	"net/url"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/signature"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

const bundleKind = "trust-bundle"

// Pin is the SHA-256 of the root's public key, in its certificate's encoding.
type Pin [sha256.Size]byte

// PinOf is the pin of a root.
func PinOf(root *x509.Certificate) Pin { return sha256.Sum256(root.RawSubjectPublicKeyInfo) }

func (p Pin) String() string { return hex.EncodeToString(p[:]) }

// VerifyGateway checks the chain that a server presents: it leads to the pinned
// root, and its leaf is a gateway's. The host name plays no part, so any address
// of a gateway works. It returns the leaf, the issuing CA and the root.
func VerifyGateway(presented []*x509.Certificate, pin Pin, now time.Time) ([]*x509.Certificate, error) {
	if len(presented) == 0 || PinOf(presented[len(presented)-1]) != pin {
		return nil, fault.New(fault.Unauthorized,
			"the server's root does not match the pin %.16s…: it is another installation, or something intercepts TLS; check the address and the token", pin)
	}
	options := x509.VerifyOptions{Roots: x509.NewCertPool(), Intermediates: x509.NewCertPool(), CurrentTime: now}
	options.Roots.AddCert(presented[len(presented)-1])
	for _, cert := range presented[1:] {
		options.Intermediates.AddCert(cert)
	}
	leaf := presented[0]
	if now.Before(leaf.NotBefore) || now.After(leaf.NotAfter) {
		skew := now.Sub(leaf.NotAfter)
		if skew < 0 {
			skew = now.Sub(leaf.NotBefore)
		}
		skew = skew.Round(time.Second)
		return nil, fault.Retry(fault.Unauthorized,
			"by this host's clock (%s) the gateway's certificate is not valid, by %s; set the clock by NTP",
			now.UTC().Format(time.RFC3339), skew.Abs()).With("skew", skew.String())
	}
	chains, err := leaf.Verify(options)
	if err != nil {
		return nil, fault.New(fault.Unauthorized, "the server's certificate does not lead to the pinned root: %w", err)
	}
	const links = 3
	if len(chains[0]) != links || !slices.ContainsFunc(leaf.URIs, func(u *url.URL) bool { return *u == *GatewayURI() }) {
		return nil, fault.New(fault.Unauthorized, "the server's certificate is not a gateway's; check the address")
	}
	return chains[0], nil
}

// SignBundle signs a trust bundle with the root's P-256 key.
func SignBundle(root crypto.Signer, bundle *agentv1.TrustBundle) (*agentv1.SignedBundle, error) {
	data, err := proto.Marshal(bundle)
	if err != nil {
		return nil, fmt.Errorf("encoding the trust bundle: %w", err)
	}
	sum := sha256.Sum256(signature.Covered(bundleKind, data))
	sig, err := root.Sign(rand.Reader, sum[:], crypto.SHA256)
	if err != nil {
		return nil, fmt.Errorf("signing the trust bundle: %w", err)
	}
	return &agentv1.SignedBundle{Bundle: data, Signature: sig}, nil
}

// OpenBundle decodes a trust bundle that the root has signed.
func OpenBundle(signed *agentv1.SignedBundle, root *x509.Certificate) (*agentv1.TrustBundle, error) {
	key, ok := root.PublicKey.(*ecdsa.PublicKey)
	sum := sha256.Sum256(signature.Covered(bundleKind, signed.GetBundle()))
	if !ok || !ecdsa.VerifyASN1(key, sum[:], signed.GetSignature()) {
		return nil, fault.New(fault.InvalidSignature, "the trust bundle is not signed by the root")
	}
	bundle := new(agentv1.TrustBundle)
	if err := proto.Unmarshal(signed.GetBundle(), bundle); err != nil {
		return nil, fault.New(fault.InvalidArgs, "the trust bundle is malformed: %w", err)
	}
	return bundle, nil
}
