//go:build unix

package testbed

import (
	"context"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"
)

// RedisServer is one Redis, Valkey or Sentinel process.
type RedisServer struct {
	*Process
	// URL is redis://Addr.
	URL, Addr, Dir string
	// Client is for a test's own commands. It has no password.
	Client *redis.Client
}

// Redis starts the system's Redis. It saves nothing unless args, which are
// redis-server's own, say so: "--appendonly", "yes".
func Redis(t testing.TB, args ...string) *RedisServer {
	t.Helper()
	return startRedis(t, Program(t, "redis-server"), "", args)
}

// Redis8 is Redis with version 8.
func Redis8(t testing.TB, args ...string) *RedisServer {
	t.Helper()
	return startRedis(t, Program(t, "redis8/bin/redis-server"), "", args)
}

// Valkey is Redis with Valkey.
func Valkey(t testing.TB, args ...string) *RedisServer {
	t.Helper()
	return startRedis(t, Program(t, "valkey/bin/valkey-server"), "", args)
}

// startRedis puts config in a file that the server may rewrite, so that the server keeps the role that Sentinel
// gave it across a restart.
func startRedis(t testing.TB, program, config string, args []string) *RedisServer {
	t.Helper()
	logging.Disable() // go-redis prints each failed dial
	port := FreePort(t)
	r := &RedisServer{Addr: loopback(port), URL: "redis://" + loopback(port), Dir: t.TempDir()}
	file := filepath.Join(r.Dir, "redis.conf")
	config = fmt.Sprintf("bind 127.0.0.1\nport %d\ndir %q\nsave \"\"\nrepl-diskless-sync-delay 0\n%s", port, r.Dir, config)
	if err := os.WriteFile(file, []byte(config), 0o600); err != nil {
		t.Fatal(err)
	}
	r.Process = Start(t, program, append([]string{file}, args...)...)
	r.Client = redis.NewClient(&redis.Options{Addr: r.Addr, Protocol: 2, ReadTimeout: Timeout, DialerRetries: 1, PoolSize: 1000})
	t.Cleanup(func() { _ = r.Client.Close() })
	r.awaitReady()
	return r
}

// AtDistance returns a URL by which the server is a round trip away.
func (r *RedisServer) AtDistance(roundTrip time.Duration) string {
	proxy := Proxy(r.t, r.Addr)
	proxy.Delay(roundTrip)
	return "redis://" + proxy.Addr
}

// Restart kills the server if it runs, starts it, and waits until it has loaded its data.
func (r *RedisServer) Restart() {
	r.t.Helper()
	r.Process.Restart()
	r.awaitReady()
}

func (r *RedisServer) awaitReady() {
	r.t.Helper()
	r.AwaitPort(r.Addr)
	r.Await("Redis to answer", func() bool {
		err := r.Client.Ping(context.Background()).Err()
		return err == nil || redis.HasErrorPrefix(err, "NOAUTH")
	})
}

// Do runs a command that must succeed.
func (r *RedisServer) Do(args ...any) *redis.Cmd {
	r.t.Helper()
	cmd := r.Client.Do(context.Background(), args...)
	if cmd.Err() != nil {
		r.t.Fatalf("%v on %s: %v", args, r.Addr, cmd.Err())
	}
	return cmd
}

// Info is one field of INFO, or empty if the server does not answer.
func (r *RedisServer) Info(field string) string {
	_, rest, _ := strings.Cut(r.Client.Info(context.Background(), "everything").Val(), "\n"+field+":")
	value, _, _ := strings.Cut(rest, "\r")
	return value
}

// Replica starts a server of the same program that follows this one, and waits
// until it acknowledges writes.
func (r *RedisServer) Replica(args ...string) *RedisServer {
	r.t.Helper()
	before, _ := strconv.Atoi(r.Info("connected_slaves"))
	replica := r.startReplica(args)
	r.awaitReplicas(before + 1)
	return replica
}

func (r *RedisServer) startReplica(args []string) *RedisServer {
	r.t.Helper()
	return startRedis(r.t, r.template.Path, "replicaof 127.0.0.1 "+r.port()+"\n", args)
}

func (r *RedisServer) awaitReplicas(count int) {
	r.t.Helper()
	r.Await("the replicas to be in step", func() bool { return r.acknowledgedBy(count) })
}

func (r *RedisServer) acknowledgedBy(replicas int) bool {
	ctx := context.Background()
	pipe := r.Client.Pipeline()
	pipe.Publish(ctx, "testbed", "") // replicated, and leaves no key
	wait := pipe.Do(ctx, "wait", replicas, 100)
	_, _ = pipe.Exec(ctx)
	got, _ := wait.Int()
	return got >= replicas
}

func (r *RedisServer) port() string {
	_, port, _ := net.SplitHostPort(r.Addr)
	return port
}

func addrsOf(servers []*RedisServer) string {
	var addrs []string
	for _, server := range servers {
		addrs = append(addrs, server.Addr)
	}
	return strings.Join(addrs, ",")
}
