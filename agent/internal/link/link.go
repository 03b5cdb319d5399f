// Package link carries an agent's bytes to a gateway: through a proxy if there is
// one, over TLS 1.3 to a server that the pinned root vouches for, by gRPC or else
// by HTTP/1.1. Each call makes a connection of its own and tries nothing twice on
// one transport; the caller decides when to try again.
package link

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"log/slog"
	"net"
	"net/url"
	"sync/atomic"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
)

// The transports, by their ALPN names.
const (
	GRPC      = "h2"
	WebSocket = "http/1.1"
)

// Dialer reaches gateways. It is not safe for concurrent use.
type Dialer struct {
	// Only is the one transport to use, or empty for both.
	Only  string
	Pin   signing.Pin
	Proxy func(address string) (*url.URL, error)
	Now   func() time.Time
	Log   *slog.Logger

	retryGRPC time.Time
}

// RetryGRPC is when gRPC is worth another try, after it did not get through.
func (d *Dialer) RetryGRPC() time.Time { return d.retryGRPC }

// blockedError is a failure that another transport might not meet.
type blockedError struct{ error }

func (e blockedError) Unwrap() error { return e.error }

func blocked(address string, cause error) error {
	return blockedError{fault.Retry(fault.Unavailable, "the gateway %s did not answer: %w; `yak-agent doctor` checks the way there", address, cause)}
}

// Conn is a TLS connection to a verified gateway.
type Conn struct {
	*tls.Conn
	// Chain is the gateway's certificate, its issuing CA and the root.
	Chain []*x509.Certificate

	address  string
	received atomic.Int64
	alert    atomic.Pointer[net.OpError]
}

// Read notes an alert. In TLS 1.3 that is how a client learns that its certificate
// was refused, and the libraries above keep only the words.
func (c *Conn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	c.received.Add(int64(n))
	if alert, ok := errors.AsType[*net.OpError](err); ok && alert.Op == "remote error" {
		c.alert.Store(alert)
	}
	return n, err
}

// abort closes the socket, which ends every read and write at once.
func (c *Conn) abort() { _ = c.NetConn().Close() }

// Secure runs the TLS handshake for a transport on a connection from Reach, and
// closes the connection if that fails. The certificate may be nil.
func (d *Dialer) Secure(ctx context.Context, raw net.Conn, address, transport string, cert *tls.Certificate) (*Conn, error) {
	c := &Conn{address: address}
	if cert == nil {
		cert = new(tls.Certificate)
	}
	var distrust error
	host, _, _ := net.SplitHostPort(address)
	c.Conn = tls.Client(raw, &tls.Config{
		MinVersion: tls.VersionTLS13, ServerName: host, NextProtos: []string{transport},
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return cert, nil },
		InsecureSkipVerify:   true, //nolint:gosec // VerifyConnection checks the pin and the role instead of the host name
		VerifyConnection: func(s tls.ConnectionState) error {
			c.Chain, distrust = signing.VerifyGateway(s.PeerCertificates, d.Pin, d.Now())
			return distrust
		},
	})
	ctx, cancel := context.WithTimeout(ctx, wirelimit.Handshake)
	defer cancel()
	err := c.HandshakeContext(ctx)
	if err == nil && transport == GRPC && c.ConnectionState().NegotiatedProtocol != GRPC {
		err = errors.New("it does not offer HTTP/2")
	}
	if err == nil {
		return c, nil
	}
	c.abort()
	if distrust != nil {
		return nil, distrust
	}
	// That is how a gateway turns a peer away when it has no time even to say why.
	// Another transport would only double the crowd.
	if alert, ok := errors.AsType[*net.OpError](err); ok && alert.Op == "remote error" && alert.Err.Error() == "tls: internal error" {
		return nil, fault.Retry(fault.Unavailable, "the gateway %s is too busy for a handshake, or failed in it (%w); its log says which", address, err).After(wirelimit.HandshakeQueue)
	}
	return nil, blocked(address, err)
}

// exchange runs talk on a new connection of each transport in turn, until the
// gateway has answered. After a success the connection is the caller's.
func (d *Dialer) exchange(ctx context.Context, address string, cert *tls.Certificate, talk func(*Conn, string) error) (*Conn, error) {
	transports := []string{GRPC, WebSocket}
	if d.Only != "" {
		transports = []string{d.Only}
	} else if time.Now().Before(d.retryGRPC) {
		transports = []string{WebSocket, GRPC}
	}
	var first error
	for _, transport := range transports {
		c, err := d.try(ctx, address, transport, cert, talk)
		_, isBlocked := errors.AsType[blockedError](err)
		if isBlocked && ctx.Err() == nil {
			if first == nil {
				first = err
			}
			continue
		}
		if first != nil && err == nil {
			d.retryGRPC = time.Time{}
			if transport == WebSocket {
				d.retryGRPC = time.Now().Add(Fallback)
				d.Log.Warn("gRPC does not get through; using WebSocket for now", "error", first)
			}
		}
		return c, err
	}
	return nil, first
}

func (d *Dialer) try(ctx context.Context, address, transport string, cert *tls.Certificate, talk func(*Conn, string) error) (*Conn, error) {
	raw, err := d.Reach(ctx, address)
	if err != nil {
		return nil, err
	}
	c, err := d.Secure(ctx, raw, address, transport, cert)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, wirelimit.Handshake)
	defer cancel()
	keep := context.AfterFunc(ctx, c.abort)
	err = talk(c, transport)
	if keep() && err == nil {
		return c, nil
	}
	c.abort()
	if alert := c.alert.Load(); alert != nil && cert != nil {
		return nil, fault.Retry(fault.Unauthorized, "the gateway %s refused this agent's certificate: %w", address, alert).With("renew", "true")
	}
	if ctx.Err() != nil {
		return nil, blocked(address, ctx.Err())
	}
	return nil, err
}

// Enroll trades a token for a certificate. It also returns the gateway's issuing CA.
func (d *Dialer) Enroll(ctx context.Context, address string, req *agentv1.EnrollRequest) (*agentv1.Certificate, *x509.Certificate, error) {
	return d.certificate(ctx, address, agentv1.AgentService_Enroll_FullMethodName, "/v1/enroll", req)
}

// Renew asks for the next certificate. It also returns the gateway's issuing CA.
func (d *Dialer) Renew(ctx context.Context, address string, req *agentv1.RenewRequest) (*agentv1.Certificate, *x509.Certificate, error) {
	return d.certificate(ctx, address, agentv1.AgentService_Renew_FullMethodName, "/v1/renew", req)
}

func (d *Dialer) certificate(ctx context.Context, address, method, path string, req proto.Message) (*agentv1.Certificate, *x509.Certificate, error) {
	issued := new(agentv1.Certificate)
	c, err := d.exchange(ctx, address, nil, func(c *Conn, transport string) error {
		if transport == GRPC {
			return invoke(ctx, c, method, req, issued)
		}
		return post(c, path, req, issued)
	})
	if err != nil {
		return nil, nil, err
	}
	c.abort()
	return issued, c.Chain[1], nil
}

// frames is a stream of one transport.
type frames interface {
	Send(*agentv1.Frame) error
	Recv() (*agentv1.Frame, error)
	// CloseSend tells the gateway, after all that was sent, that no more follows.
	CloseSend() error
	release()
}

// Stream is an agent's connection. One goroutine may send while another receives.
type Stream struct {
	frames
	Transport string
	conn      *Conn
}

// Issuer is the CA of the gateway's certificate.
func (s *Stream) Issuer() *x509.Certificate { return s.conn.Chain[1] }

// Received counts the bytes that have arrived, whole frames or not.
func (s *Stream) Received() int64 { return s.conn.received.Load() }

// Close ends the stream at once. It may be called at any time, and again.
func (s *Stream) Close() {
	s.conn.abort()
	s.release()
}

// Connect opens a stream, sends the hello and returns the gateway's first frame.
// The stream outlives ctx.
func (d *Dialer) Connect(ctx context.Context, address string, cert *tls.Certificate, hello *agentv1.Frame) (*Stream, *agentv1.Frame, error) {
	var s *Stream
	var first *agentv1.Frame
	_, err := d.exchange(ctx, address, cert, func(c *Conn, transport string) error {
		if s != nil {
			s.Close()
		}
		open := openGRPC
		if transport == WebSocket {
			open = openWebSocket
		}
		f, err := open(c)
		if err != nil {
			return err
		}
		s = &Stream{frames: f, Transport: transport, conn: c}
		_ = s.Send(hello) // if that failed, Recv says why
		first, err = s.Recv()
		return err
	})
	if err != nil {
		if s != nil {
			s.Close()
		}
		return nil, nil, err
	}
	return s, first, nil
}
