package listen

import (
	"net"
	"slices"
	"sync"
	"time"
)

// PreAuthLimiter bounds the connections that nobody has vouched for yet, in number and in time.
type PreAuthLimiter struct {
	most int

	mu     sync.Mutex          // guards what follows
	byHost map[string][]*guest // oldest first
	count  int
}

type guest struct {
	conn net.Conn
	host string
	life *time.Timer
}

// NewPreAuthLimiter returns a Lobby that takes at most one in so many of the files that the
// process may open, so that a flood leaves enough for the store and the other ports.
func NewPreAuthLimiter(oneIn uint64) *PreAuthLimiter {
	return &PreAuthLimiter{most: int(min(UnauthenticatedConnections, max(openFiles()/oneIn, 1))), byHost: map[string][]*guest{}}
}

// Enter lets a connection in. It is closed when its life is over or its room is
// needed, unless leave is called first.
func (l *PreAuthLimiter) Enter(conn net.Conn, life time.Duration) (leave func()) {
	g := &guest{conn: conn}
	g.host, _, _ = net.SplitHostPort(conn.RemoteAddr().String())
	l.mu.Lock()
	g.life = time.AfterFunc(life, func() { l.evict(g) })
	l.byHost[g.host] = append(l.byHost[g.host], g)
	l.count++
	crowded := l.count > l.most
	l.mu.Unlock()
	if crowded {
		l.EvictOne()
	}
	return func() { l.remove(g) }
}

func (l *PreAuthLimiter) remove(g *guest) (wasIn bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	i := slices.Index(l.byHost[g.host], g)
	if i < 0 {
		return false
	}
	g.life.Stop()
	l.count--
	if l.byHost[g.host] = slices.Delete(l.byHost[g.host], i, i+1); len(l.byHost[g.host]) == 0 {
		delete(l.byHost, g.host)
	}
	return true
}

func (l *PreAuthLimiter) evict(g *guest) {
	if l.remove(g) {
		_ = g.conn.Close()
	}
}

// EvictOne closes the oldest connection of the host that has the most, so that a
// flood costs its sender first. It reports whether there was one.
func (l *PreAuthLimiter) EvictOne() bool {
	var oldest *guest
	most := 0
	l.mu.Lock()
	for _, guests := range l.byHost {
		if len(guests) > most {
			oldest, most = guests[0], len(guests)
		}
	}
	l.mu.Unlock()
	if oldest != nil {
		l.evict(oldest)
	}
	return oldest != nil
}

// Clear closes every connection that is in the lobby.
func (l *PreAuthLimiter) Clear() {
	for more := true; more; {
		more = l.EvictOne()
	}
}
