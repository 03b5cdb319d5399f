package chaos

import (
	"bufio"
	"cmp"
	"context"
	"io"
	"net"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/yakgate/yakgate/test/testbed"
)

// links is proxies that fail together.
type links []*testbed.TCPProxy

// fail starts a fault on every link, and returns what heals them.
func (l links) fail(how func(*testbed.TCPProxy)) (heal func()) {
	for _, proxy := range l {
		how(proxy)
	}
	return func() {
		for _, proxy := range l {
			proxy.Heal()
		}
	}
}

// redisGroup is Redis under Sentinel. Servers and Sentinels reach each server through
// a proxy that the gateways do not use, so a primary can be cut off and replaced
// while gateways still write to it.
type redisGroup struct {
	*testbed.SentinelGroup
	fronts map[*testbed.RedisServer]*testbed.TCPProxy
}

func startRedis(t *testing.T) *redisGroup {
	g := &redisGroup{
		testbed.Sentinel(t, "--appendonly", "yes", "--appendfsync", "always", "--rdbcompression", "no", "--repl-backlog-size", "32mb"),
		map[*testbed.RedisServer]*testbed.TCPProxy{},
	}
	for _, s := range g.Sentinels {
		s.Do("sentinel", "remove", testbed.SentinelName)
	}
	first := g.Servers[0]
	for _, s := range g.Servers {
		g.fronts[s] = testbed.Proxy(t, s.Addr)
		s.Addr = g.fronts[s].Addr
		s.Do("config", "set", "replica-announce-port", port(s.Addr))
		if s != first {
			s.Do("replicaof", "127.0.0.1", port(first.Addr))
		}
		s.Do("config", "rewrite")
	}
	first.Await("the replicas to give their proxies' addresses", func() bool {
		listed := first.Info("slave0") + first.Info("slave1")
		return strings.Contains(listed, "port="+port(g.Servers[1].Addr)) && strings.Contains(listed, "port="+port(g.Servers[2].Addr))
	})
	for _, s := range g.Sentinels {
		s.Do("sentinel", "monitor", testbed.SentinelName, "127.0.0.1", port(first.Addr), 2)
		s.Do("sentinel", "set", testbed.SentinelName, "down-after-milliseconds", 2000, "failover-timeout", 4000, "parallel-syncs", 2)
	}
	for _, s := range g.Sentinels {
		s.Await("the Sentinels to find the others", func() bool { return strings.HasSuffix(s.Info("master0"), "slaves=2,sentinels=3") })
	}
	g.AwaitReplicas()
	return g
}

// route returns a URL by which all that a gateway says to Redis and to the Sentinels
// goes through proxies of its own.
func (g *redisGroup) route(t *testing.T) (url string, proxies links) {
	ports := map[string]string{}
	for _, s := range g.Servers {
		proxy := testbed.Proxy(t, s.Client.Options().Addr)
		proxies, ports[port(s.Addr)+"\r\n"] = append(proxies, proxy), port(proxy.Addr)+"\r\n"
	}
	var sentinels []string
	for _, s := range g.Sentinels {
		proxy := testbed.Proxy(t, translate(t, s.Addr, ports))
		proxies, sentinels = append(proxies, proxy), append(sentinels, proxy.Addr)
	}
	return "redis+sentinel://" + strings.Join(sentinels, ",") + "/" + testbed.SentinelName, proxies
}

// translate relays to target, and swaps whole lines of its replies for others of the
// same length. It returns the address to connect to.
func translate(t *testing.T, target string, lines map[string]string) string {
	listener, err := net.Listen("tcp", testbed.FreeAddr(t))
	must(t, err)
	var relays sync.WaitGroup
	t.Cleanup(func() { _ = listener.Close(); relays.Wait() })
	relay := func(client net.Conn) {
		defer client.Close()
		server, err := net.Dial("tcp", target)
		if err != nil {
			return
		}
		relays.Go(func() { _, _ = io.Copy(server, client); _ = server.Close() })
		for in, out := bufio.NewReader(server), bufio.NewWriter(client); ; {
			line, err := in.ReadString('\n')
			_, _ = out.WriteString(cmp.Or(lines[line], line))
			if err != nil || in.Buffered() == 0 && out.Flush() != nil {
				return
			}
		}
	}
	relays.Go(func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			relays.Go(func() { relay(client) })
		}
	})
	return listener.Addr().String()
}

// endFailovers waits for a failover that is under way, and prevents further ones. During the
// run the Sentinels replace a primary after two silent seconds, which a busy machine can cause
// with no fault injected.
func (g *redisGroup) endFailovers() {
	for _, s := range g.Sentinels {
		s.Do("sentinel", "set", testbed.SentinelName, "down-after-milliseconds", time.Hour.Milliseconds())
	}
	for _, s := range g.Sentinels {
		s.Await("the Sentinel to be done with failovers", func() bool {
			state := redis.NewMapStringStringCmd(context.Background(), "sentinel", "master", testbed.SentinelName)
			return s.Client.Process(context.Background(), state) == nil && state.Val()["flags"] == "master"
		})
	}
	g.AwaitReplicas()
}

// promotions is when a replica became primary, whether or not the schedule meant it to.
func (g *redisGroup) promotions(t *testing.T) (times []time.Time) {
	line := regexp.MustCompile(`(?m)^\d+:M (.+) . MASTER MODE enabled`)
	for _, s := range g.Servers {
		for _, match := range line.FindAllStringSubmatch(s.Log(), -1) {
			at, err := time.ParseInLocation("02 Jan 2006 15:04:05.000", match[1], time.Local)
			must(t, err)
			times = append(times, at)
		}
	}
	return times
}

func port(addr string) string { return addr[strings.LastIndexByte(addr, ':')+1:] }
