//go:build linux

package recovery_test

import (
	"net"
	"sync"
	"testing"

	"github.com/yakgate/yakgate/test/testbed"
)

// direction is a way through a valve.
type direction int

const (
	up   direction = 1 << iota // from the agent
	down                       // from the gateway

	neither, both direction = 0, up | down
)

// The least sizes of a signed frame and of a request with its order. They tell
// these from HTTP/2's own chatter, and a request from an acknowledgement.
const (
	frameBytes   = 200
	requestBytes = 700
)

// valve is a TCP proxy that can hold back either direction, and so walks the two
// ends through their exchange a message at a time. What it holds when a connection
// ends is lost.
type valve struct {
	addr string
	t    *testing.T

	mu    sync.Mutex // guards open, pipes and what they hold
	open  direction
	pipes map[*pipe]bool
}

// pipe is one direction of one connection.
type pipe struct {
	direction direction
	from, to  net.Conn
	held      []byte
}

func newValve(t *testing.T, target string) *valve {
	t.Helper()
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	check(t, err)
	v := &valve{addr: listener.Addr().String(), t: t, open: both, pipes: map[*pipe]bool{}}
	var acceptor, carriers sync.WaitGroup
	acceptor.Go(func() {
		for {
			agent, err := listener.Accept()
			if err != nil {
				return
			}
			gateway, err := new(net.Dialer).DialContext(t.Context(), "tcp", target)
			if err != nil {
				_ = agent.Close()
				continue
			}
			v.mu.Lock()
			for _, p := range []*pipe{{direction: up, from: agent, to: gateway}, {direction: down, from: gateway, to: agent}} {
				v.pipes[p] = true
				carriers.Go(func() { v.carry(p) })
			}
			v.mu.Unlock()
		}
	})
	t.Cleanup(func() {
		_ = listener.Close()
		acceptor.Wait()
		v.reset()
		carriers.Wait()
	})
	return v
}

func (v *valve) carry(p *pipe) {
	buffer := make([]byte, 16<<10)
	for {
		n, err := p.from.Read(buffer)
		v.mu.Lock()
		p.held = append(p.held, buffer[:n]...)
		v.flush(p)
		if err != nil {
			delete(v.pipes, p)
			_, _ = p.from.Close(), p.to.Close()
		}
		v.mu.Unlock()
		if err != nil {
			return
		}
	}
}

func (v *valve) flush(p *pipe) {
	if v.open&p.direction != 0 && len(p.held) > 0 {
		_, _ = p.to.Write(p.held) // the opposite pipe's read fails too
		p.held = nil
	}
}

// pass opens some directions, and holds the others.
func (v *valve) pass(open direction) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.open = open
	for p := range v.pipes {
		v.flush(p)
	}
}

// reset closes every connection, and lets new ones through.
func (v *valve) reset() {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.open = both
	for p := range v.pipes {
		_ = p.from.Close()
	}
}

// await waits until so many bytes are held in a direction.
func (v *valve) await(d direction, bytes int) {
	v.t.Helper()
	testbed.Eventually(v.t, "a message at the valve", func() bool {
		v.mu.Lock()
		defer v.mu.Unlock()
		for p := range v.pipes {
			if p.direction == d && len(p.held) >= bytes {
				return true
			}
		}
		return false
	})
}
