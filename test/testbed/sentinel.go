//go:build unix

package testbed

import (
	"context"
	"fmt"
	"net"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"
)

// SentinelName is what the Sentinels call their primary.
const SentinelName = "yakgate"

// SentinelGroup is a primary with two replicas, watched by three Sentinels.
type SentinelGroup struct {
	URL string
	// Servers begins with the first primary.
	Servers, Sentinels []*RedisServer

	t testing.TB
}

// Sentinel starts a group that is ready for a failover. args are for the three
// servers. A primary counts as down after two silent seconds.
func Sentinel(t testing.TB, args ...string) *SentinelGroup {
	t.Helper()
	primary := Redis(t, args...)
	g := &SentinelGroup{t: t, Servers: []*RedisServer{primary, primary.startReplica(args), primary.startReplica(args)}}
	primary.awaitReplicas(2)
	config := fmt.Sprintf("sentinel monitor %s 127.0.0.1 %s 2\n"+
		"sentinel down-after-milliseconds %[1]s 2000\nsentinel failover-timeout %[1]s 4000\nsentinel parallel-syncs %[1]s 2\n",
		SentinelName, primary.port())
	for range 3 {
		s := startRedis(t, primary.template.Path, config, []string{"--sentinel"})
		s.ShortenSentinelPeriods()
		g.Sentinels = append(g.Sentinels, s)
	}
	g.URL = "redis+sentinel://" + addrsOf(g.Sentinels) + "/" + SentinelName
	for _, s := range g.Sentinels {
		s.Await("the Sentinels to find the others", func() bool { return strings.HasSuffix(s.Info("master0"), "slaves=2,sentinels=3") })
	}
	return g
}

// ShortenSentinelPeriods shortens a Sentinel's polling periods until it restarts. With the defaults, a Sentinel takes ten seconds
// to notice most changes.
func (r *RedisServer) ShortenSentinelPeriods() {
	r.t.Helper()
	r.Do("sentinel", "debug", "info-period", 250, "publish-period", 200, "ask-period", 200, "tilt-period", 1000)
}

// Primary waits until most Sentinels name one server, and that server is running as the primary.
func (g *SentinelGroup) Primary() (primary *RedisServer) {
	g.t.Helper()
	Eventually(g.t, "the Sentinels to agree on a primary", func() bool {
		primary = g.Elected()
		return primary != nil && primary.Running() && primary.Info("role") == "master"
	})
	return primary
}

// Elected is the server that most Sentinels name, if any.
func (g *SentinelGroup) Elected() *RedisServer {
	votes := map[string]int{}
	for _, s := range g.Sentinels {
		addr, _ := s.Client.Do(context.Background(), "sentinel", "get-master-addr-by-name", SentinelName).StringSlice()
		if len(addr) == 2 {
			votes[net.JoinHostPort(addr[0], addr[1])]++
		}
	}
	for _, server := range g.Servers {
		if votes[server.Addr] > len(g.Sentinels)/2 {
			return server
		}
	}
	return nil
}

// Replicas is the servers other than Primary.
func (g *SentinelGroup) Replicas() (replicas []*RedisServer) {
	g.t.Helper()
	primary := g.Primary()
	for _, server := range g.Servers {
		if server != primary {
			replicas = append(replicas, server)
		}
	}
	return replicas
}

// Failover has a Sentinel promote a replica while the primary lives, and returns
// the new primary once both other servers follow it. Nothing may be paused or down.
// For a failover after a crash, Kill the Primary and ask for the Primary again.
func (g *SentinelGroup) Failover() *RedisServer {
	g.t.Helper()
	old, leader := g.Primary(), g.Sentinels[0]
	Eventually(g.t, "a Sentinel to promote a replica", func() bool {
		ctx := context.Background()
		state := redis.NewMapStringStringCmd(ctx, "sentinel", "master", SentinelName)
		_ = leader.Client.Process(ctx, state)
		if state.Val()["port"] == old.port() && state.Val()["flags"] == "master" {
			_ = leader.Client.Do(ctx, "sentinel", "failover", SentinelName) // refused until it knows a suitable replica
		}
		// The leader shows the new primary only when it has ended the failover. If it ended it after
		// a later failover, it would demote that one's primary.
		now := g.Elected()
		return now != nil && now != old && state.Val()["port"] == now.port()
	})
	return g.AwaitReplicas()
}

// AwaitReplicas waits until both replicas acknowledge the primary's writes, and returns it.
func (g *SentinelGroup) AwaitReplicas() (primary *RedisServer) {
	g.t.Helper()
	// Each may need a full copy of the data, one after the other.
	within(g.t, 3*Timeout, "both replicas to follow the primary", func() bool {
		primary = g.Primary()
		return primary.acknowledgedBy(2)
	})
	return primary
}
