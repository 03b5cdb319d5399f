package listen

import (
	"context"
	"errors"
	"maps"
	"net"
	"slices"
	"sync"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
	"golang.org/x/time/rate"

	"github.com/yakgate/yakgate/internal/base/backoff"
)

// acceptRetry is the pause after a failed accept, which usually means that the process has
// run out of open files.
var acceptRetry = backoff.Policy{First: 10 * time.Millisecond, Max: 100 * time.Millisecond}

// dropReason says why the gateway closed or refused a connection. Its label is for the metric,
// and its cause is for the log.
type dropReason struct{ label, cause string }

var (
	dropFull = dropReason{"full", "the port has all the connections that it may; " +
		"if they are all wanted, raise the gateway's limit on open files or add a gateway"}
	dropMemory  = dropReason{"memory", "unfinished requests hold too much memory, and this peer's hold the most"}
	dropStalled = dropReason{"stalled", "the peer does not read its replies"}
	dropShare   = dropReason{"share", "the peer holds more than its share, and another peer needs a part of it"}
	// dropProtocol is for frames that would hide a stream from a GRPCConn.
	dropProtocol = dropReason{"protocol", "the peer used an HTTP/2 stream ID out of order"}
	// dropTimeout is not logged, because it is how an enrolment's connection or a port scan ends.
	dropTimeout = dropReason{label: "timeout"}
)

// Port accepts the connections of one port, and keeps them within its part of a Budget.
type Port struct {
	kind                   Kind
	budget                 *Budget
	preAuth, authenticated *pool
	logRate                *rate.Limiter
}

// Accept runs serve on a new goroutine for each connection, until the listener is closed. It then
// waits for those goroutines. A connection is closed after timeout, unless it has authenticated
// or its KeepOpen has been called.
func (p *Port) Accept(listener net.Listener, timeout time.Duration, serve func(*Conn)) {
	var serving sync.WaitGroup
	defer serving.Wait()
	var loggedAt time.Time
	for failures := 0; ; {
		raw, err := listener.Accept()
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err == nil:
			failures = 0
			conn := p.enter(raw, timeout)
			serving.Go(func() { serve(conn) })
			continue
		case time.Since(loggedAt) > time.Second:
			loggedAt = time.Now()
			p.budget.log.Error("cannot accept a connection; if files ran out, raise the limit on open files",
				"address", listener.Addr().String(), "error", err)
		}
		failures++
		if victim := p.takeUnauthenticated(); victim != nil {
			victim.drop(dropFull)
		}
		time.Sleep(acceptRetry.Delay(failures))
	}
}

// enter adds a connection to the unauthenticated ones, and closes another if they are too many.
func (p *Port) enter(raw net.Conn, timeout time.Duration) *Conn {
	c := &Conn{Conn: raw, port: p}
	c.open, c.markClosed = context.WithCancel(context.Background())
	source := Source(raw.RemoteAddr().String())
	var victim *Conn
	p.budget.mu.Lock()
	c.timeout = time.AfterFunc(timeout, func() { c.drop(dropTimeout) })
	p.preAuth.add(c, source)
	if p.preAuth.overfull() {
		if p.kind == Agents { // Floods on the other ports must not slow a fleet that is connecting.
			victim = p.budget.unauthenticatedBorrower(p.preAuth)
		}
		if victim == nil {
			victim = p.preAuth.oldestOfBusiest()
		}
		victim.leave()
	}
	p.budget.mu.Unlock()
	if victim != nil {
		victim.drop(dropFull)
	}
	return c
}

// takeUnauthenticated removes the unauthenticated connection that should be closed first, and returns
// it. It returns nil if there is none.
func (p *Port) takeUnauthenticated() *Conn {
	p.budget.mu.Lock()
	defer p.budget.mu.Unlock()
	c := p.preAuth.oldestOfBusiest()
	if c != nil {
		c.leave()
	}
	return c
}

// CloseUnauthenticated closes every connection that has not authenticated.
func (p *Port) CloseUnauthenticated() {
	p.budget.mu.Lock()
	conns := slices.Collect(maps.Keys(p.preAuth.conns))
	p.budget.mu.Unlock()
	for _, c := range conns {
		_ = c.Close()
	}
}

func (p *Port) attribute() attribute.KeyValue { return attribute.String("port", string(p.kind)) }

func (p *Port) count(reason dropReason, n int64) {
	labels := metric.WithAttributes(p.attribute(), attribute.String("reason", reason.label))
	p.budget.drops.Add(context.Background(), n, labels)
}

// report counts and logs a connection that was closed or refused.
func (p *Port) report(c *Conn, reason dropReason) {
	p.count(reason, 1)
	if reason.cause != "" && p.logRate.Allow() {
		p.budget.log.Warn("dropped a connection",
			"port", string(p.kind), "remote", c.RemoteAddr().String(), "cause", reason.cause)
	}
}
