// Package listen opens the gateway's ports and accepts their connections. It bounds the
// connections that have not authenticated, and lets one port feed several servers.
package listen

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"sync"
	"syscall"
	"time"

	"github.com/yakgate/yakgate/internal/base/backoff"
	"github.com/yakgate/yakgate/internal/base/fault"
)

// acceptRetry is the pause after a failed accept, which usually means that the process has
// run out of open files.
var acceptRetry = backoff.Policy{First: 10 * time.Millisecond, Max: 100 * time.Millisecond}

// Bind listens on a TCP address. Its errors name the flag that sets the address.
func Bind(ctx context.Context, flag, address string) (net.Listener, error) {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	if errors.Is(err, syscall.EADDRINUSE) {
		return nil, fault.New(fault.Conflict, "%s %s: the port is in use (%w); stop what is using it, or choose another",
			flag, address, syscall.EADDRINUSE)
	}
	if err != nil {
		return nil, fault.New(fault.InvalidArgs, "%s %s: %w; give HOST:PORT with an address of this machine, or :PORT for all",
			flag, address, err)
	}
	return listener, nil
}

// Local returns the address at which this machine reaches one of its own listeners.
func Local(addr net.Addr) string {
	host, port, _ := net.SplitHostPort(addr.String())
	if host == "" || net.ParseIP(host).IsUnspecified() {
		host = "127.0.0.1"
	}
	return net.JoinHostPort(host, port)
}

// Accept runs serve on a new goroutine for each connection, until the listener is closed.
// It then waits for those goroutines. Each connection is in the limiter, for at most
// timeout, until serve calls release.
func (l *PreAuthLimiter) Accept(
	listener net.Listener, timeout time.Duration, log *slog.Logger, serve func(conn net.Conn, release func()),
) {
	var serving sync.WaitGroup
	defer serving.Wait()
	var loggedAt time.Time
	for failures := 0; ; {
		conn, err := listener.Accept()
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err == nil:
			failures = 0
			release := l.Enter(conn, timeout)
			serving.Go(func() { serve(conn, release) })
			continue
		case time.Since(loggedAt) > time.Second:
			loggedAt = time.Now()
			log.Error("cannot accept a connection; if files ran out, raise the limit on open files",
				"address", listener.Addr().String(), "error", err)
		}
		failures++
		l.EvictOne()
		time.Sleep(acceptRetry.Delay(failures))
	}
}
