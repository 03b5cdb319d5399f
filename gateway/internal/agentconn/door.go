package agentconn

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"math/rand/v2"
	"net"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/yakgate/yakgate/gateway/internal/listen"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
)

// strangerLife is all the time that a connection has to become a session: its turn
// at the door, TLS, and its hello. An enrolment's connection ends with it too.
const strangerLife = wirelimit.HandshakeQueue + 2*wirelimit.Handshake

// peer is a connection to the agents' port.
type peer struct {
	*tls.Conn
	raw *pacedConn
	// leave takes it out of the lobby: it is a session now, or closed.
	leave func()
	// comeBack is set if the door was too busy, and let it in only to be told so.
	comeBack time.Duration
}

// Close drops the connection without TLS's farewell, which could block.
func (p *peer) Close() error {
	p.leave()
	return p.raw.Close()
}

// certificate is the verified client certificate, or nil.
func (p *peer) certificate() *x509.Certificate {
	if chains := p.ConnectionState().VerifiedChains; len(chains) > 0 {
		return chains[0][0]
	}
	return nil
}

// busy is the refusal for a peer that the door turned away, or nil.
func (p *peer) busy() error {
	if p.comeBack == 0 {
		return nil
	}
	return fault.New(fault.LimitExceeded, "the gateway is letting in a crowd of agents; come back in %s", p.comeBack.Round(time.Second)).After(p.comeBack)
}

// door does TLS, at a pace, and bounds the connections that are not yet sessions.
type door struct {
	gateway *Server
	// admit paces those who are let in, and dismiss those who are told to come back.
	admit, dismiss *rate.Limiter
	strangers      *listen.PreAuthLimiter
	// places holds a value for each admitted peer that is not yet a session. So a
	// machine that is slower than the pace finishes some handshakes, not none.
	places chan struct{}
	// cores holds a value for each handshake that is computing. Go's scheduler is
	// fair, so with no bound a heartbeat or a commit would queue behind them all.
	cores  chan struct{}
	config atomic.Pointer[tls.Config]
}

func newDoor(g *Server) *door {
	perSecond := rate.Limit(g.HandshakeRate)
	return &door{
		gateway: g, strangers: listen.NewPreAuthLimiter(2),
		admit: rate.NewLimiter(perSecond, g.HandshakeRate), dismiss: rate.NewLimiter(max(perSecond/20, 50), 100),
		places: make(chan struct{}, HandshakesPerCore*runtime.GOMAXPROCS(0)),
		cores:  make(chan struct{}, runtime.GOMAXPROCS(0)),
	}
}

// accept hands each connection to the server for its protocol, once TLS is done.
func (d *door) accept(ctx context.Context, listener net.Listener, overGRPC, overHTTP *listen.Listener) {
	var wg sync.WaitGroup
	defer wg.Wait()
	for {
		raw, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			if d.gateway.complaints.Allow() {
				d.gateway.Logger.Error("cannot accept an agent's connection; if files ran out, raise the limit on open files", "error", err)
			}
			d.strangers.EvictOne()
			time.Sleep(10 * time.Millisecond)
			continue
		}
		p := d.greet(ctx, raw)
		wg.Go(func() {
			if err := p.handshake(ctx); err != nil {
				d.gateway.Logger.Debug("a TLS handshake failed", "remote", raw.RemoteAddr().String(), "error", err)
				_ = p.Close()
			} else if p.ConnectionState().NegotiatedProtocol == "h2" {
				overGRPC.Give(p)
			} else {
				overHTTP.Give(p)
			}
		})
	}
}

func (d *door) greet(ctx context.Context, raw net.Conn) *peer {
	p := &peer{raw: &pacedConn{Conn: raw}, leave: d.strangers.Enter(raw, strangerLife)}
	p.Conn = tls.Server(p.raw, &tls.Config{
		MinVersion:         tls.VersionTLS13,
		GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) { return d.tlsConfig(ctx, p) },
	})
	return p
}

func (p *peer) handshake(ctx context.Context) error {
	defer p.raw.pace(nil)
	if err := p.raw.SetDeadline(time.Now().Add(wirelimit.Handshake)); err != nil {
		return err
	}
	if err := p.HandshakeContext(ctx); err != nil {
		return err
	}
	return p.raw.SetDeadline(time.Time{})
}

// tlsConfig is called once the peer has spoken, and before any costly arithmetic.
// Pacing here lets silent connections take nobody's turn.
func (d *door) tlsConfig(ctx context.Context, p *peer) (*tls.Config, error) {
	if wait, admitted := d.await(ctx, p); !admitted {
		d.gateway.Presence.NoteRejection(3 * wait)
		if ctx.Err() != nil || !d.dismiss.Allow() {
			return nil, errors.New("too many handshakes")
		}
		p.comeBack = wait + rand.N(2*wait)
	}
	if err := p.raw.SetDeadline(time.Now().Add(wirelimit.Handshake)); err != nil {
		return nil, err
	}
	p.raw.pace(d.cores)
	return d.sharedConfig(), nil
}

// sharedConfig is made anew only for new CAs, since each connection keeps its own.
func (d *door) sharedConfig() *tls.Config {
	keys := d.gateway.Keys
	config, cas := d.config.Load(), keys.ClientCAs()
	if config == nil || config.ClientCAs != cas {
		config = &tls.Config{
			MinVersion: tls.VersionTLS13, NextProtos: []string{"h2", "http/1.1"},
			GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return keys.ServerCertificate() },
			// Enrolment and renewal come without one. Connect insists on it.
			ClientAuth: tls.VerifyClientCertIfGiven, ClientCAs: cas,
			// A resumed session would skip the check against a rotated CA.
			SessionTicketsDisabled: true,
		}
		d.config.Store(config)
	}
	return config
}

// await waits for the peer's turn and then for a place, or says how long it should
// stay away.
func (d *door) await(ctx context.Context, p *peer) (away time.Duration, admitted bool) {
	turn := d.admit.Reserve()
	if wait := turn.Delay(); wait > wirelimit.HandshakeQueue {
		turn.Cancel()
		return wait, false
	}
	tooLong := time.After(wirelimit.HandshakeQueue)
	select {
	case <-time.After(turn.Delay()):
	case <-ctx.Done():
	}
	select {
	case d.places <- struct{}{}:
	default: // a free place is taken even at the last moment
		select {
		case d.places <- struct{}{}:
		case <-tooLong:
			return wirelimit.HandshakeQueue, false
		case <-ctx.Done():
			return wirelimit.HandshakeQueue, false
		}
	}
	free := sync.OnceFunc(func() { <-d.places })
	held, leave := time.AfterFunc(HandshakePlace, free), p.leave
	p.leave = func() { held.Stop(); free(); leave() }
	return 0, true
}
