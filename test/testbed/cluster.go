//go:build unix

package testbed

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/yakgate/yakgate/internal/base/backoff"
)

const clusterSlots, masters = 16384, 3

// RedisCluster is three masters that share the slots evenly.
type RedisCluster struct {
	URL     string
	Masters []*RedisServer

	t    testing.TB
	args []string
}

// Cluster starts a Cluster without replicas. args are for each server.
func Cluster(t testing.TB, args ...string) *RedisCluster {
	t.Helper()
	c := &RedisCluster{t: t, args: args}
	for i := range masters {
		m := c.join()
		m.Do("cluster", "addslotsrange", i*clusterSlots/masters, (i+1)*clusterSlots/masters-1)
		c.Masters = append(c.Masters, m)
	}
	c.URL = "redis+cluster://" + addrsOf(c.Masters)
	for _, m := range c.Masters {
		m.Await("the Cluster to form", func() bool {
			return strings.Contains(m.Client.ClusterInfo(context.Background()).Val(), "cluster_state:ok")
		})
	}
	return c
}

func (c *RedisCluster) join() *RedisServer {
	c.t.Helper()
	bus := FreePort(c.t)
	config := fmt.Sprintf("cluster-enabled yes\ncluster-port %d\ncluster-node-timeout 5000\ncluster-allow-replica-migration no\n", bus)
	server := startRedis(c.t, Program(c.t, "redis-server"), config, c.args)
	if len(c.Masters) < masters {
		server.Do("cluster", "set-config-epoch", len(c.Masters)+1)
	}
	for _, m := range c.Masters {
		m.Do("cluster", "meet", "127.0.0.1", server.port(), bus)
	}
	return server
}

// AddReplica gives a master its first replica, and waits until all masters know of it.
func (c *RedisCluster) AddReplica(master *RedisServer) *RedisServer {
	c.t.Helper()
	ctx := context.Background()
	replica := c.join()
	id := master.clusterID()
	replica.Await("the replica to meet its master", func() bool { return replica.Client.ClusterReplicate(ctx, id).Err() == nil })
	master.awaitReplicas(1)
	for _, m := range c.Masters {
		m.Await("the masters to hear of the replica", func() bool { return strings.Contains(m.Client.ClusterNodes(ctx).Val(), "slave "+id) })
	}
	return replica
}

// MoveSlots moves each slot that holds keys to the next master, a key at a time.
func (c *RedisCluster) MoveSlots() {
	c.t.Helper()
	c.moveSlots(func() bool { return true })
}

// KeepMovingSlots is MoveSlots over and over, in the background, until the test ends.
func (c *RedisCluster) KeepMovingSlots() {
	pause := func() bool { return backoff.Sleep(c.t.Context(), 100*time.Millisecond) == nil }
	var mover sync.WaitGroup
	c.t.Cleanup(mover.Wait)
	mover.Go(func() {
		for pause() {
			c.moveSlots(pause)
		}
	})
}

// moveSlots calls proceed before each slot, and stops if it returns false.
func (c *RedisCluster) moveSlots(proceed func() bool) {
	c.t.Helper()
	ctx := context.Background()
	held := make([][]int64, len(c.Masters))
	for i, m := range c.Masters {
		keys, _ := m.Do("keys", "*").StringSlice()
		for _, key := range keys {
			if slot := m.Client.ClusterKeySlot(ctx, key).Val(); !slices.Contains(held[i], slot) {
				held[i] = append(held[i], slot)
			}
		}
	}
	for i, from := range c.Masters {
		for _, slot := range held[i] {
			if !proceed() {
				return
			}
			c.MoveSlot(int(slot), from, c.Masters[(i+1)%len(c.Masters)], func() {})
		}
	}
}

// MoveSlot moves one slot. It calls moved after the keys have moved, and before the slot changes its owner.
func (c *RedisCluster) MoveSlot(slot int, from, to *RedisServer, moved func()) {
	c.t.Helper()
	ctx := context.Background()
	toID := to.clusterID()
	to.Do("cluster", "setslot", slot, "importing", from.clusterID())
	from.Do("cluster", "setslot", slot, "migrating", toID)
	for {
		keys, _ := from.Do("cluster", "getkeysinslot", slot, 1).StringSlice()
		if len(keys) == 0 {
			break
		}
		from.Do("migrate", "127.0.0.1", to.port(), keys[0], 0, Timeout.Milliseconds())
	}
	moved()
	to.Do("cluster", "setslot", slot, "node", toID)
	for _, m := range c.Masters {
		m.Do("cluster", "setslot", slot, "node", toID)
	}
	// Gossip that was on its way may still name the old owner.
	for _, m := range c.Masters {
		m.Await("the masters to agree on slot "+strconv.Itoa(slot), func() bool {
			for _, r := range m.Client.ClusterSlots(ctx).Val() { //nolint:staticcheck // unlike its successor, it gives the owner first
				if r.Start <= slot && slot <= r.End {
					return r.Nodes[0].ID == toID
				}
			}
			return false
		})
	}
}

func (r *RedisServer) clusterID() string {
	r.t.Helper()
	id, _ := r.Do("cluster", "myid").Text()
	return id
}
