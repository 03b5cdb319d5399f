package enrollment

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
)

const protobufType = "application/x-protobuf"

// httpsTransport is the default Transport. It makes one direct HTTP/1.1 connection for each request.
type httpsTransport struct {
	pin signing.Pin
	now func() time.Time
}

func (t httpsTransport) Enroll(ctx context.Context, address string, req *agentv1.EnrollRequest) (*agentv1.Certificate, *x509.Certificate, error) {
	return t.post(ctx, address, "/v1/enroll", req)
}

func (t httpsTransport) Renew(ctx context.Context, address string, req *agentv1.RenewRequest) (*agentv1.Certificate, *x509.Certificate, error) {
	return t.post(ctx, address, "/v1/renew", req)
}

func (t httpsTransport) post(ctx context.Context, address, path string, req proto.Message) (*agentv1.Certificate, *x509.Certificate, error) {
	body, err := proto.Marshal(req)
	if err != nil {
		return nil, nil, fault.New(fault.InvalidArgs, "encoding the request: %w", err)
	}
	// The gateway gets one handshake's time for TLS, and another for its reply.
	ctx, cancel := context.WithTimeout(ctx, 2*wirelimit.Handshake)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, "https://"+address+path, bytes.NewReader(body))
	if _, _, splitErr := net.SplitHostPort(address); err != nil || splitErr != nil || request.URL.Host != address {
		return nil, nil, fault.Field("Address", "%.100q is not HOST:PORT, such as gateway.example.com:7443", address)
	}
	request.Header.Set("Content-Type", protobufType)

	var chain []*x509.Certificate
	transport := &http.Transport{DisableKeepAlives: true, TLSClientConfig: &tls.Config{
		MinVersion:         tls.VersionTLS13,
		InsecureSkipVerify: true, //nolint:gosec // VerifyConnection checks the pin and the role instead of the host name
		VerifyConnection: func(s tls.ConnectionState) (err error) {
			chain, err = signing.VerifyGateway(s.PeerCertificates, t.pin, t.now())
			return err
		},
	}}
	response, err := transport.RoundTrip(request)
	if err != nil {
		return nil, nil, failure(address, err)
	}
	defer response.Body.Close()
	issued, err := readReply(response)
	if err != nil {
		return nil, nil, failure(address, err)
	}
	return issued, chain[issuerIndex], nil
}

// readReply returns the certificate in a response, or the gateway's refusal.
func readReply(response *http.Response) (*agentv1.Certificate, error) {
	body, err := io.ReadAll(io.LimitReader(response.Body, wirelimit.FrameBytes))
	if err != nil {
		return nil, err
	}
	if response.StatusCode == http.StatusOK {
		issued := new(agentv1.Certificate)
		return issued, proto.Unmarshal(body, issued)
	}
	refusal := new(agentv1.Error)
	if response.Header.Get("Content-Type") == protobufType && proto.Unmarshal(body, refusal) == nil && refusal.GetCode() != 0 {
		return nil, fault.FromProto(refusal)
	}
	return nil, fmt.Errorf("HTTP status %d", response.StatusCode)
}

// failure returns a refusal or a failed check of the pin unchanged. It makes any other error retryable.
func failure(address string, err error) error {
	if e, ok := errors.AsType[*fault.Error](err); ok {
		return e
	}
	return fault.Retry(fault.Unavailable,
		"the gateway %s did not answer: %w; check that it runs, and that this is its port for agents", address, err)
}
