package redisstore

import (
	"context"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// barrier is what a pipeline of commits waits for at its end. Redis waits only for the connection's
// own last write, so every commit writes something, even one that changes no record.
type barrier struct {
	replicas int64
	disk     bool
}

// barrier returns what the durability level requires of this node at present. server is the node's
// INFO from when the connection was made. It is used unless a probe has found something newer.
func (n *node) barrier(level Durability, server info) barrier {
	switch level {
	case Replica:
		return barrier{replicas: 1}
	case All:
		if h := n.health.Load(); h.err == nil && h.primary {
			server = h.info
		}
		// Redis counts acknowledgements and does not say whose, so every replica must answer.
		return barrier{replicas: max(n.replicas.Load(), int64(server.replicas)), disk: server.confirmsDisk()}
	default:
		return barrier{}
	}
}

func (b barrier) timeout() time.Duration {
	switch {
	case b.disk:
		return RedisDiskWait
	case b.replicas > 0:
		return RedisReplicaWait
	}
	return 0
}

// queue adds the wait to a pipeline. It returns nil if there is none.
func (b barrier) queue(ctx context.Context, pipe redis.Pipeliner) *redis.Cmd {
	switch ms := b.timeout().Milliseconds(); {
	case b.disk:
		return pipe.Do(ctx, "waitaof", 1, b.replicas, ms)
	case b.replicas > 0:
		return pipe.Do(ctx, "wait", b.replicas, ms)
	}
	return nil
}

// check says why the wait's reply falls short, if it does.
func (b barrier) check(addr string, wait *redis.Cmd) error {
	if wait == nil {
		return nil
	}
	if wait.Err() != nil {
		return explain(addr, wait.Err())
	}
	got, _ := wait.Int64()
	remedy := "bring back the others, or have them forgotten as docs/operate/redis.md describes"
	if b.disk {
		counts, _ := wait.Int64Slice()
		if len(counts) != 2 || counts[0] < 1 {
			return fault.Retry(fault.Unavailable,
				"Redis at %s did not sync its disk within %v; set appendfsync to always", addr, b.timeout())
		}
		got = counts[1]
		remedy = "each needs appendonly yes; " + remedy
	}
	if got < b.replicas {
		return fault.Retry(fault.Unavailable,
			"%d of the %d replicas needed by Redis at %s answered within %v; %s",
			got, b.replicas, addr, b.timeout(), remedy)
	}
	return nil
}
