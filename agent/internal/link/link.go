// Package link connects an agent to a gateway, through a proxy if there is one. It uses TLS 1.3, verifies the
// gateway against the pinned root, and speaks gRPC or else HTTP/1.1. Each call makes its own connection and tries
// each transport at most once. The caller decides when to try again.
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

// blockedError is a failure that the other transport might not have.
type blockedError struct{ error }

func (e blockedError) Unwrap() error { return e.error }

func blocked(address string, cause error) error {
	return blockedError{fault.Retry(fault.Unavailable,
		"the gateway %s did not answer: %w; `yak-agent doctor` checks the connection", address, cause)}
}

// wrongPort is the failure of a listener that has the gateway's certificate, but does not serve agents.
func wrongPort(address, answer string) error {
	return blockedError{fault.Retry(fault.Unavailable, "%s is probably the port of the gateway's API, since it answered %q; "+
		"set gateway to the port for agents (--agent-listen, by default 7443)", address, answer)}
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

// Read counts the bytes, and records a TLS alert. In TLS 1.3 an alert is how a client learns that its certificate
// was refused, and the gRPC and WebSocket libraries keep only its text.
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

// handshake runs the TLS handshake for a transport on a connection from DialTCP, and closes the connection if that
// fails. The certificate may be nil.
func (d *Dialer) handshake(ctx context.Context, raw net.Conn, address, transport string, cert *tls.Certificate) (*Conn, error) {
	c := &Conn{address: address}
	if cert == nil {
		cert = new(tls.Certificate)
	}
	var verifyErr error
	host, _, _ := net.SplitHostPort(address)
	c.Conn = tls.Client(raw, &tls.Config{
		MinVersion: tls.VersionTLS13, ServerName: host, NextProtos: []string{transport},
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return cert, nil },
		InsecureSkipVerify:   true, //nolint:gosec // VerifyConnection checks the pin and the role instead of the host name
		VerifyConnection: func(s tls.ConnectionState) error {
			c.Chain, verifyErr = signing.VerifyGateway(s.PeerCertificates, d.Pin, d.Now())
			return verifyErr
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
	if verifyErr != nil {
		return nil, verifyErr
	}
	// An overloaded gateway rejects a peer with this alert. Trying the other transport would only double its load.
	alert, ok := errors.AsType[*net.OpError](err)
	if ok && alert.Op == "remote error" && alert.Err.Error() == "tls: internal error" {
		busy := fault.Retry(fault.Unavailable,
			"the gateway %s is too busy for a handshake, or failed in it (%w); its log says which", address, err)
		return nil, busy.After(wirelimit.HandshakeQueue)
	}
	return nil, blocked(address, err)
}

// exchange runs talk on a new connection of each transport, one after the other, until the gateway has answered.
// After a success the caller owns the connection.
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
	raw, err := d.DialTCP(ctx, address)
	if err != nil {
		return nil, err
	}
	c, err := d.handshake(ctx, raw, address, transport, cert)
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
		refusal := fault.Retry(fault.Unauthorized, "the gateway %s refused this agent's certificate: %w", address, alert)
		return nil, refusal.With("renew", "true")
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
