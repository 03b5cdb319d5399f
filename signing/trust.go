package signing

import (
	"crypto/ecdsa"
	"crypto/x509"
	"net/url"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/signature"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// VerifyGateway checks the certificate chain that a TLS server presents. The chain must lead to the pinned root,
// and its leaf must be a gateway's. The host name is not checked, so any address of a gateway works. VerifyGateway
// returns the leaf, the issuing CA and the root.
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
	const chainLength = 3 // the leaf, the issuing CA and the root
	if len(chains[0]) != chainLength || !slices.ContainsFunc(leaf.URIs, isGatewayURI) {
		return nil, fault.New(fault.Unauthorized, "the server's certificate is not a gateway's; check the address")
	}
	return chains[0], nil
}

// isGatewayURI recognises the subject alternative name that only gateways' certificates have.
func isGatewayURI(u *url.URL) bool { return *u == url.URL{Scheme: uriScheme, Host: "gateway"} }

// OpenBundle verifies that the root has signed a trust bundle, and then decodes the bundle. A bundle lists the
// installation's issuing CAs, and the public keys that verify its orders and its audit log.
func OpenBundle(signed *agentv1.SignedBundle, root *x509.Certificate) (*agentv1.TrustBundle, error) {
	key, ok := root.PublicKey.(*ecdsa.PublicKey)
	if !ok || !ecdsa.VerifyASN1(key, signature.BundleDigest(signed.GetBundle()), signed.GetSignature()) {
		return nil, fault.New(fault.InvalidSignature, "the trust bundle is not signed by the root")
	}
	bundle := new(agentv1.TrustBundle)
	if err := proto.Unmarshal(signed.GetBundle(), bundle); err != nil {
		return nil, fault.New(fault.InvalidArgs, "the trust bundle is malformed: %w", err)
	}
	return bundle, nil
}
