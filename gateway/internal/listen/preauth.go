package listen

import (
	"net"
	"slices"
	"sync"
	"time"
)

// PreAuthLimiter bounds the number and the age of connections that have not authenticated.
type PreAuthLimiter struct {
	capacity int

	mu     sync.Mutex            // guards the fields below
	byHost map[string][]*pending // oldest first
	count  int
}

type pending struct {
	conn    net.Conn
	host    string
	timeout *time.Timer
}

// NewPreAuthLimiter returns a limiter that uses at most 1/oneIn of the files that the process
// may open, so that a flood leaves enough for the store and the other ports.
func NewPreAuthLimiter(oneIn uint64) *PreAuthLimiter {
	return &PreAuthLimiter{capacity: int(min(UnauthenticatedConnections, max(openFiles()/oneIn, 1))), byHost: map[string][]*pending{}}
}

// Enter adds a connection. Until release is called, the limiter closes the connection when
// the timeout passes, or to make room for a newer one.
func (l *PreAuthLimiter) Enter(conn net.Conn, timeout time.Duration) (release func()) {
	p := &pending{conn: conn}
	p.host, _, _ = net.SplitHostPort(conn.RemoteAddr().String())
	l.mu.Lock()
	p.timeout = time.AfterFunc(timeout, func() { l.evict(p) })
	l.byHost[p.host] = append(l.byHost[p.host], p)
	l.count++
	full := l.count > l.capacity
	l.mu.Unlock()
	if full {
		l.EvictOne()
	}
	return func() { l.remove(p) }
}

func (l *PreAuthLimiter) remove(p *pending) (found bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	i := slices.Index(l.byHost[p.host], p)
	if i < 0 {
		return false
	}
	p.timeout.Stop()
	l.count--
	l.byHost[p.host] = slices.Delete(l.byHost[p.host], i, i+1)
	if len(l.byHost[p.host]) == 0 {
		delete(l.byHost, p.host)
	}
	return true
}

func (l *PreAuthLimiter) evict(p *pending) {
	if l.remove(p) {
		_ = p.conn.Close()
	}
}

// EvictOne closes the oldest connection of the host that has the most, so that a
// flood costs its sender first. It reports whether there was one.
func (l *PreAuthLimiter) EvictOne() bool {
	var oldest *pending
	most := 0
	l.mu.Lock()
	for _, conns := range l.byHost {
		if len(conns) > most {
			oldest, most = conns[0], len(conns)
		}
	}
	l.mu.Unlock()
	if oldest != nil {
		l.evict(oldest)
	}
	return oldest != nil
}

// Clear closes every connection that is in the limiter.
func (l *PreAuthLimiter) Clear() {
	for more := true; more; {
		more = l.EvictOne()
	}
}
