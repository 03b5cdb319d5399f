package client

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// NewKeyCertificate makes a private key, and gets a client certificate for it that stands for this client's API key on
// the Replicante endpoint. The private key is not sent. A ttl of 0 means a year.
//
// identity is PEM: the private key in PKCS #8, and then the certificate and its CA. Replicante Core loads that form,
// and so does tls.X509KeyPair(identity, identity).
func (c *Client) NewKeyCertificate(
	ctx context.Context, ttl time.Duration,
) (identity []byte, issued *apiv1.KeyCertificate, err error) {
	keyPEM, csrPEM, err := newKeyAndRequest()
	if err != nil {
		return nil, nil, fault.New(fault.Internal, "cannot make a private key: %w", err)
	}
	req := &apiv1.IssueKeyCertificateRequest{CsrPem: string(csrPEM)}
	if ttl != 0 {
		req.Ttl = durationpb.New(ttl)
	}
	issued, err = c.Access.IssueKeyCertificate(ctx, req)
	if err != nil {
		return nil, nil, err
	}
	return append(keyPEM, issued.GetCertificatePem()...), issued, nil
}

func newKeyAndRequest() (keyPEM, csrPEM []byte, err error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, nil, err
	}
	private, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return nil, nil, err
	}
	csr, err := x509.CreateCertificateRequest(rand.Reader, new(x509.CertificateRequest), key)
	return pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private}),
		pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE REQUEST", Bytes: csr}), err
}
