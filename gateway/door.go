package gateway

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"math/rand/v2"
	"net"
	"slices"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/yakgate/yakgate/gateway/handoff"
	"github.com/yakgate/yakgate/internal/fault"
	"github.com/yakgate/yakgate/internal/limits"
)

// strangerLife is all the time that a connection has to become a session: its turn
// at the door, TLS, and its hello. An enrolment's connection ends with it too.
const strangerLife = limits.HandshakeQueue + 2*limits.Handshake

// peer is a connection to the agents' port.
type peer struct {
	*tls.Conn
	raw  net.Conn
	door *door
	host string
	// comeBack is set if the door was too busy, and let it in only to be told so.
	comeBack time.Duration
	life     *time.Timer
}

// Close drops the connection without TLS's farewell, which could block.
func (p *peer) Close() error {
	p.door.forget(p)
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
	gateway *Gateway
	// admit paces those who are let in, and dismiss those who are told to come back.
	admit, dismiss *rate.Limiter

	mu        sync.Mutex         // guards what follows
	strangers map[string][]*peer // by host, oldest first
	count     int
}

func newDoor(g *Gateway) *door {
	perSecond := rate.Limit(g.HandshakeRate)
	return &door{
		gateway: g, strangers: map[string][]*peer{},
		admit: rate.NewLimiter(perSecond, g.HandshakeRate), dismiss: rate.NewLimiter(max(perSecond/2, 100), max(g.HandshakeRate, 100)),
	}
}

// accept hands each connection to the server for its protocol, once TLS is done.
func (d *door) accept(ctx context.Context, listener net.Listener, overGRPC, overHTTP *handoff.Listener) {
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
			d.evictOne()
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
	p := &peer{raw: raw, door: d}
	p.host, _, _ = net.SplitHostPort(raw.RemoteAddr().String())
	p.Conn = tls.Server(raw, &tls.Config{
		MinVersion:         tls.VersionTLS13,
		GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) { return d.tlsConfig(ctx, p) },
	})
	d.mu.Lock()
	p.life = time.AfterFunc(strangerLife, func() { _ = p.Close() })
	d.strangers[p.host] = append(d.strangers[p.host], p)
	d.count++
	crowded := d.count > limits.Strangers
	d.mu.Unlock()
	if crowded {
		d.evictOne()
	}
	return p
}

func (p *peer) handshake(ctx context.Context) error {
	if err := p.raw.SetDeadline(time.Now().Add(limits.Handshake)); err != nil {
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
	turn := d.admit.Reserve()
	if wait := turn.Delay(); wait > limits.HandshakeQueue {
		turn.Cancel()
		if !d.dismiss.Allow() {
			return nil, errors.New("too many handshakes")
		}
		p.comeBack = wait + rand.N(2*wait)
	} else if wait > 0 {
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-time.After(wait):
		}
		if err := p.raw.SetDeadline(time.Now().Add(limits.Handshake)); err != nil {
			return nil, err
		}
	}
	keys := d.gateway.Keys
	return &tls.Config{
		MinVersion: tls.VersionTLS13, NextProtos: []string{"h2", "http/1.1"},
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return keys.ServerCertificate() },
		// Enrolment and renewal come without one. Connect insists on it.
		ClientAuth: tls.VerifyClientCertIfGiven, ClientCAs: keys.ClientCAs(),
		// A resumed session would skip the check against a rotated CA.
		SessionTicketsDisabled: true,
	}, nil
}

// forget takes a peer off the list of strangers: it is a session now, or closed.
func (d *door) forget(p *peer) {
	d.mu.Lock()
	defer d.mu.Unlock()
	i := slices.Index(d.strangers[p.host], p)
	if i < 0 {
		return
	}
	p.life.Stop()
	d.count--
	if d.strangers[p.host] = slices.Delete(d.strangers[p.host], i, i+1); len(d.strangers[p.host]) == 0 {
		delete(d.strangers, p.host)
	}
}

// evictOne closes the oldest stranger of the host that has the most, so that a
// flood costs its sender first.
func (d *door) evictOne() bool {
	var busiest []*peer
	d.mu.Lock()
	for _, peers := range d.strangers {
		if len(peers) > len(busiest) {
			busiest = peers
		}
	}
	if len(busiest) == 0 {
		d.mu.Unlock()
		return false
	}
	oldest := busiest[0]
	d.mu.Unlock()
	_ = oldest.Close()
	return true
}

func (d *door) closeAll() {
	for more := true; more; {
		more = d.evictOne()
	}
}
