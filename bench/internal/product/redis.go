package product

import (
	"context"
	"fmt"
	"net"
	"os/exec"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/yakgate/yakgate/bench/internal/env"
	"github.com/yakgate/yakgate/test/testbed"
)

// Redis is a redis-server that appends to a file, and syncs it every second.
type Redis struct {
	URL    string
	client *redis.Client
}

// StartRedis starts the redis-server that is on PATH.
func StartRedis(ctx context.Context, e *env.Env) (*Redis, error) {
	program, err := exec.LookPath("redis-server")
	if err != nil {
		return nil, fmt.Errorf("%w; `make components` installs it", err)
	}
	dir, err := e.Folder("redis")
	if err != nil {
		return nil, err
	}
	addr, err := e.Addr(ctx)
	if err != nil {
		return nil, err
	}
	host, port, _ := net.SplitHostPort(addr)
	server, err := e.Start("Redis", env.Command(ctx, program,
		"--bind", host, "--port", port, "--dir", dir, "--save", "", "--appendonly", "yes", "--appendfsync", "everysec"))
	if err != nil {
		return nil, err
	}
	r := &Redis{URL: "redis://" + addr, client: redis.NewClient(&redis.Options{Addr: addr, ReadTimeout: env.Timeout})}
	e.Defer(func() { _ = r.client.Close() })
	return r, server.AwaitPort(ctx, addr)
}

// AtDistance returns a URL by which Redis is a round trip away.
func (r *Redis) AtDistance(ctx context.Context, e *env.Env, roundTrip time.Duration) (url string, _ error) {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	proxy, stop := testbed.ServeProxy(listener, r.client.Options().Addr)
	e.Defer(stop)
	proxy.Delay(roundTrip)
	return "redis://" + proxy.Addr, nil
}

// RedisCounts is what Redis reports having done since its start.
type RedisCounts struct {
	// Commands includes the commands that scripts call.
	Commands, Bytes, CPUSeconds, MemoryBytes float64
}

// Counts reads the counts from INFO.
func (r *Redis) Counts(ctx context.Context) (RedisCounts, error) {
	info, err := r.client.Info(ctx, "stats", "cpu", "memory").Result()
	field := func(name string) float64 {
		_, rest, _ := strings.Cut(info, "\n"+name+":")
		text, _, _ := strings.Cut(rest, "\r")
		n, missing := strconv.ParseFloat(text, 64)
		if err == nil && missing != nil {
			err = fmt.Errorf("INFO has no %s", name)
		}
		return n
	}
	counts := RedisCounts{
		Commands: field("total_commands_processed"), Bytes: field("total_net_input_bytes") + field("total_net_output_bytes"),
		CPUSeconds: field("used_cpu_sys") + field("used_cpu_user"), MemoryBytes: field("used_memory") - field("mem_not_counted_for_evict"),
	}
	return counts, err
}
