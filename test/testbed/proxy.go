package testbed

import (
	"bytes"
	"context"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// TCPProxy forwards connections to one address, and can fail as a network does.
type TCPProxy struct {
	// Addr is where to connect.
	Addr string

	dial    DialFunc
	wg      sync.WaitGroup
	dropped atomic.Int64
	// pace limits each direction of each connection, in bytes a second. Zero is no limit.
	pace atomic.Int64
	held atomic.Bool
	// roundTrip is the time that is added to each round trip, in nanoseconds.
	roundTrip atomic.Int64

	mu     sync.Mutex
	target string    // of new connections
	fault  linkFault // of new connections
	links  map[*link]bool
}

type linkFault int32

const (
	healthy linkFault = iota
	cut
	dropReplies
	blackhole
)

type link struct {
	client, server net.Conn
	fault          atomic.Int32
}

func (l *link) close() {
	_ = l.client.Close()
	_ = l.server.Close()
}

// Proxy starts a healthy proxy in front of target.
func Proxy(t testing.TB, target string) *TCPProxy {
	t.Helper()
	listener, err := listen(FreeAddr(t))
	if err != nil {
		t.Fatal(err)
	}
	p, stop := ServeProxy(listener, target)
	t.Cleanup(stop)
	return p
}

// ServeProxy is Proxy outside a test. stop closes the listener and every connection.
func ServeProxy(listener net.Listener, target string) (_ *TCPProxy, stop func()) {
	return ServeProxyWith((&net.Dialer{Timeout: Timeout}).DialContext, listener, target)
}

// DialFunc makes a connection, as net.Dialer.DialContext does.
type DialFunc func(ctx context.Context, network, addr string) (net.Conn, error)

// ServeProxyWith is ServeProxy for a target that only dial can reach.
func ServeProxyWith(dial DialFunc, listener net.Listener, target string) (_ *TCPProxy, stop func()) {
	p := &TCPProxy{Addr: listener.Addr().String(), dial: dial, target: target, links: map[*link]bool{}}
	p.wg.Go(func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			p.wg.Go(func() { p.serve(client) })
		}
	})
	return p, func() {
		_ = listener.Close()
		p.Cut()
		p.wg.Wait()
	}
}

// Cut closes every connection, and closes new ones until Heal.
func (p *TCPProxy) Cut() { p.set(cut, cut) }

// Blackhole makes all bytes vanish, both ways, until Heal. Neither end learns
// that the other has closed.
func (p *TCPProxy) Blackhole() { p.set(blackhole, blackhole) }

// DropReplies lets requests through, and loses what the target sends, until Heal.
func (p *TCPProxy) DropReplies() { p.set(dropReplies, dropReplies) }

// Forget is Blackhole for the open connections only, as when a NAT loses its table.
func (p *TCPProxy) Forget() { p.set(blackhole, healthy) }

// Heal lets new connections work. It closes those that were under a fault, since
// they may have lost bytes.
func (p *TCPProxy) Heal() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.fault = healthy
	for l := range p.links {
		if linkFault(l.fault.Load()) != healthy {
			l.close()
		}
	}
}

// Throttle limits each direction of each connection to a rate, and ends a Hold. Zero lifts the limit.
func (p *TCPProxy) Throttle(bytesPerSecond int) {
	p.pace.Store(int64(bytesPerSecond))
	p.held.Store(false)
}

// Hold forwards nothing until Throttle, and loses nothing. The senders' buffers fill meanwhile.
func (p *TCPProxy) Hold() { p.held.Store(true) }

// Delay adds a time to each round trip, as distance does. It does not limit the rate.
func (p *TCPProxy) Delay(roundTrip time.Duration) { p.roundTrip.Store(int64(roundTrip)) }

// awaitTurn waits for as long as n bytes take on a link.
func (p *TCPProxy) awaitTurn(l *link, n int) {
	for p.held.Load() && linkFault(l.fault.Load()) == healthy {
		time.Sleep(5 * time.Millisecond)
	}
	if pace := p.pace.Load(); pace > 0 {
		time.Sleep(time.Duration(n) * time.Second / time.Duration(pace))
	}
}

// Retarget sends new connections to another address. Open connections stay where they are.
func (p *TCPProxy) Retarget(target string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.target = target
}

// Dropped counts the bytes that faults have discarded so far.
func (p *TCPProxy) Dropped() int { return int(p.dropped.Load()) }

func (p *TCPProxy) set(open, future linkFault) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.fault = future
	for l := range p.links {
		l.fault.Store(int32(open))
		if open == cut {
			l.close()
		}
	}
}

func (p *TCPProxy) serve(client net.Conn) {
	p.mu.Lock()
	target := p.target
	p.mu.Unlock()
	server, err := p.dial(context.Background(), "tcp", target)
	if err != nil {
		_ = client.Close()
		return
	}
	l := &link{client: client, server: server}
	defer l.close()
	p.mu.Lock()
	if p.fault == cut {
		p.mu.Unlock()
		return
	}
	l.fault.Store(int32(p.fault))
	p.links[l] = true
	p.mu.Unlock()

	var both sync.WaitGroup
	both.Go(func() { p.forward(l, client, server, blackhole) })
	p.forward(l, server, client, dropReplies)
	both.Wait()

	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.links, l)
}

// packet is what one read from a connection gave.
type packet struct {
	data []byte
	err  error
	due  time.Time
}

// forward copies one direction. It discards the bytes while the link's fault is lossy or a more severe one.
func (p *TCPProxy) forward(l *link, from, to net.Conn, lossy linkFault) {
	const packetsInFlight = 1024
	inFlight := make(chan packet, packetsInFlight)
	var sender sync.WaitGroup
	var pending atomic.Int64
	defer sender.Wait()
	defer close(inFlight)
	sender.Go(func() {
		for next := range inFlight {
			time.Sleep(time.Until(next.due))
			p.deliver(l, to, next, lossy)
			pending.Add(-1)
		}
	})
	buf := make([]byte, 16<<10)
	for {
		n, err := from.Read(buf)
		p.awaitTurn(l, n)
		// With no delay nothing is queued here, so a receiver that does not read stalls the sender.
		if oneWay := time.Duration(p.roundTrip.Load() / 2); oneWay == 0 && pending.Load() == 0 {
			p.deliver(l, to, packet{data: buf[:n], err: err}, lossy)
		} else {
			pending.Add(1)
			inFlight <- packet{bytes.Clone(buf[:n]), err, time.Now().Add(oneWay)}
		}
		if err != nil {
			return
		}
	}
}

func (p *TCPProxy) deliver(l *link, to net.Conn, next packet, lossy linkFault) {
	if linkFault(l.fault.Load()) >= lossy {
		p.dropped.Add(int64(len(next.data)))
	} else if _, err := to.Write(next.data); err != nil || next.err != nil {
		l.close()
	}
}
