package redisstore

import (
	"context"
	"sync"

	"github.com/yakgate/yakgate/internal/base/backoff"
)

// serverIdentity is the Redis process to which a node's connections lead.
//
// A proxy or a DNS name can lead to another server after a failover, while older connections stay
// open to the former primary. That server still answers reads, with data that no longer changes. So
// when any connection finds another run ID or a replica, all of the node's connections are dropped.
type serverIdentity struct {
	mu    sync.Mutex // guards the fields below
	runID string     // empty until a primary has answered
	// primary is set while the server that answered last is a primary.
	primary bool
	// life is the context of the node's connections, and drop ends it. Both are nil until life is needed.
	life context.Context
	drop context.CancelFunc
}

// connections returns the context that ends when the node's present connections must be dropped.
func (n *node) connections() context.Context {
	n.server.mu.Lock()
	defer n.server.mu.Unlock()
	return n.lifeLocked()
}

func (n *node) lifeLocked() context.Context {
	id := &n.server
	if id.life == nil || id.life.Err() != nil {
		id.life, id.drop = context.WithCancel(n.ctx)
	}
	return id.life
}

// connect returns a connection that has just answered as a primary. If that is another server than
// before, connect drops the node's other connections.
func (n *node) connect() (*conn, info, error) {
	c, i, err := n.s.connectPrimary(n.ctx, n.addr)
	if err != nil {
		return nil, i, err
	}
	id := &n.server
	id.mu.Lock()
	defer id.mu.Unlock()
	if id.runID != "" && id.runID != i.runID {
		n.dropLocked("Redis has restarted or failed over, so all connections to it are made again")
	}
	id.runID = i.runID
	id.primary = true
	c.breakWith(n.lifeLocked())
	return c, i, nil
}

// noteDemotion drops the node's connections, because its server has answered as a replica.
func (n *node) noteDemotion() {
	id := &n.server
	id.mu.Lock()
	defer id.mu.Unlock()
	if id.primary {
		id.primary = false
		n.dropLocked("Redis has become a replica, so all connections to it are dropped")
	}
}

func (n *node) dropLocked(why string) {
	n.s.log.Info(why, "address", n.addr)
	n.server.drop()
	n.recheck.Notify()
}

// watchAddress keeps opening connections, because only a new one shows that the address leads to
// another primary while the former one has not been demoted. A failure here proves nothing about the
// connections that are open, and probeHealth reports theirs.
func (n *node) watchAddress() {
	for backoff.Sleep(n.ctx, RedisRedial) == nil {
		c, _, _ := n.connect()
		c.close()
	}
}
