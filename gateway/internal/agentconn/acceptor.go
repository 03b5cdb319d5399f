package agentconn

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"math/rand/v2"
	"net"
	"runtime"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/yakgate/yakgate/gateway/internal/listen"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/signing"
)

// preAuthTimeout is how long a connection has to become a session. It covers the wait for
// admission, TLS, and the hello. A connection for enrolment is closed after it too.
const preAuthTimeout = wirelimit.HandshakeQueue + 2*wirelimit.Handshake

// peer is a connection to the agents' port.
type peer struct {
	*tls.Conn
	raw *handshakeConn
	// accepted is the connection beneath raw, as its port knows it.
	accepted *listen.Conn
	// release frees the peer's slot among the handshakes. It may be called again.
	release func()
	// retryAfter is set if the gateway is too busy, and finished TLS only to tell the agent so.
	retryAfter time.Duration
}

// Close drops the connection without TLS's close_notify, which could block.
func (p *peer) Close() error {
	p.release()
	return p.raw.Close()
}

// authenticate charges the connection to an agent for the rest of its life. It fails if the port has no room.
func (p *peer) authenticate(agent signing.Identity) error {
	if err := p.accepted.Authenticate(ownerOf(agent)); err != nil {
		return err
	}
	p.accepted.BeginUse()
	return nil
}

func ownerOf(agent signing.Identity) listen.Owner {
	return listen.Owner{Group: agent.TenantID, Member: agent.ServerID}
}

// certificate is the verified client certificate, or nil.
func (p *peer) certificate() *x509.Certificate {
	if chains := p.ConnectionState().VerifiedChains; len(chains) > 0 {
		return chains[0][0]
	}
	return nil
}

// busy returns the error for a peer that was not admitted, or nil.
func (p *peer) busy() error {
	if p.retryAfter == 0 {
		return nil
	}
	return fault.New(fault.LimitExceeded, "too many agents are connecting to the gateway; come back in %s",
		p.retryAfter.Round(time.Second)).After(p.retryAfter)
}

// acceptor does the TLS handshakes at a limited rate, which it shares among the source addresses.
type acceptor struct {
	server *Server
	// admit limits the handshakes of admitted peers.
	admit *listen.SharedRate
	// reject limits the handshakes that only tell a peer when to come back.
	reject *rate.Limiter
	// inFlight is a semaphore for the admitted peers that are not yet sessions. Without it,
	// a machine too slow for the rate would start every handshake and finish none in time.
	inFlight *listen.Slots
	// computing is a semaphore for the handshakes that are computing. Go's scheduler is fair,
	// so without it a heartbeat or a commit would queue behind all of them.
	computing chan struct{}
	config    atomic.Pointer[tls.Config]
}

func newAcceptor(g *Server) *acceptor {
	perSecond := rate.Limit(g.HandshakeRate)
	return &acceptor{
		server:    g,
		admit:     listen.NewSharedRate(g.HandshakeRate),
		reject:    rate.NewLimiter(max(perSecond/20, 50), 100),
		inFlight:  listen.NewSlots(HandshakesPerCore * runtime.GOMAXPROCS(0)),
		computing: make(chan struct{}, runtime.GOMAXPROCS(0)),
	}
}

// accept hands each connection to the server for its protocol, once TLS is done.
func (a *acceptor) accept(ctx context.Context, listener net.Listener, overGRPC, overHTTP *listen.Listener) {
	a.server.Port.Accept(listener, preAuthTimeout, func(raw *listen.Conn) {
		p := &peer{raw: &handshakeConn{Conn: raw}, accepted: raw, release: func() {}}
		p.Conn = tls.Server(p.raw, &tls.Config{
			MinVersion:         tls.VersionTLS13,
			GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) { return a.tlsConfig(ctx, p) },
		})
		if err := p.handshake(ctx); err != nil {
			a.server.Logger.Debug("a TLS handshake failed", "remote", raw.RemoteAddr().String(), "error", err)
			_ = p.Close()
		} else if p.ConnectionState().NegotiatedProtocol == "h2" {
			overGRPC.Give(p)
		} else {
			overHTTP.Give(p)
		}
	})
}

func (p *peer) handshake(ctx context.Context) error {
	defer p.raw.hold(nil)
	if err := p.raw.SetDeadline(time.Now().Add(wirelimit.Handshake)); err != nil {
		return err
	}
	if err := p.HandshakeContext(ctx); err != nil {
		return err
	}
	return p.raw.SetDeadline(time.Time{})
}

// tlsConfig admits or rejects a peer. It runs after the ClientHello, so a silent connection
// uses none of the rate, and before the costly cryptography.
func (a *acceptor) tlsConfig(ctx context.Context, p *peer) (*tls.Config, error) {
	if wait, admitted := a.await(ctx, p, listen.Source(p.RemoteAddr().String())); !admitted {
		spread := 2 * wait
		a.server.Presence.NoteRejection(wait + spread)
		if ctx.Err() != nil || !a.reject.Allow() {
			return nil, errors.New("too many handshakes")
		}
		p.retryAfter = wait + rand.N(spread)
	}
	if err := p.raw.SetDeadline(time.Now().Add(wirelimit.Handshake)); err != nil {
		return nil, err
	}
	p.raw.hold(a.computing)
	return a.sharedConfig(), nil
}

// sharedConfig returns one configuration for all connections, because each connection keeps
// the one that it was given. It builds another only when the CAs change.
func (a *acceptor) sharedConfig() *tls.Config {
	keys := a.server.Keys
	config, cas := a.config.Load(), keys.ClientCAs()
	if config == nil || config.ClientCAs != cas {
		config = &tls.Config{
			MinVersion: tls.VersionTLS13, NextProtos: []string{"h2", "http/1.1"},
			GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return keys.ServerCertificate() },
			// Enrolment and renewal have no client certificate. Connect requires one.
			ClientAuth: tls.VerifyClientCertIfGiven, ClientCAs: cas,
			// A resumed session would skip the check against a rotated CA.
			SessionTicketsDisabled: true,
		}
		a.config.Store(config)
	}
	return config
}

// await waits until the rate and the inFlight semaphore allow a handshake. If that would take
// too long, it returns how long the peer should wait before it connects again.
func (a *acceptor) await(ctx context.Context, p *peer, source listen.Owner) (retryAfter time.Duration, admitted bool) {
	wait, ok := a.admit.Reserve(source, wirelimit.HandshakeQueue)
	if !ok {
		return wait, false
	}
	ctx, cancel := context.WithTimeout(ctx, wirelimit.HandshakeQueue)
	defer cancel()
	select {
	case <-time.After(wait):
	case <-ctx.Done():
	}
	// A handshake goes on when it loses its slot, whether to another source or to the timeout.
	free, ok := a.inFlight.Acquire(ctx, source, func() {})
	if !ok {
		return wirelimit.HandshakeQueue, false
	}
	timeout := time.AfterFunc(HandshakeSlotTime, free)
	p.release = func() {
		timeout.Stop()
		free()
	}
	return 0, true
}
