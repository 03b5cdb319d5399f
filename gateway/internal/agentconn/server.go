// Package agentconn is the agents' listener. It turns their frames into calls of
// the issuer, the fleet and the job engine, and holds no rules of its own.
//
// Tenant, server and agent come from the client certificate alone. Every frame is
// verified before anything looks at it. A connection has one bounded writer, so a
// slow agent slows only itself, and a heartbeat never waits for the store.
package agentconn

import (
	"context"
	"log/slog"
	"maps"
	"net"
	"slices"
	"sync"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/metric/noop"
	"golang.org/x/time/rate"

	"github.com/yakgate/yakgate/enrollment/issuer"
	"github.com/yakgate/yakgate/gateway/internal/listen"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/cluster"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/jobs/engine"
	"github.com/yakgate/yakgate/signing/keyring"
)

// Config is what a Server needs.
type Config struct {
	Keys       *keyring.Keyring
	Enrollment *issuer.Service
	Fleet      *fleet.Directory
	Presence   *fleet.Presence
	Cluster    *cluster.Cluster
	Jobs       *engine.Service
	Packages   Packages
	// InstallFiles is served to anybody. It may be nil.
	InstallFiles InstallFiles
	// Port accepts the connections. If it is nil, the agents' port is taken to be the only one of the process.
	Port *listen.Port
	// HandshakeRate is how many connections a second are admitted.
	HandshakeRate int
	// Drain is the time over which agents are moved to other gateways at shutdown.
	Drain  time.Duration
	Meter  metric.Meter
	Logger *slog.Logger
}

// Server serves agents.
type Server struct {
	Config
	acceptor *acceptor
	refusals metric.Int64Counter
	// logRate keeps many bad peers from flooding the log.
	logRate *rate.Limiter
	// downloads and installDownloads are semaphores for the packages and the install files that are being sent.
	downloads, installDownloads *listen.Slots

	mu       sync.Mutex // guards the fields below
	sessions map[*session]struct{}
	closed   bool
	// running counts the sessions, which Serve waits for.
	running sync.WaitGroup
}

// New returns a Server.
func New(c Config) (*Server, error) {
	if c.HandshakeRate <= 0 {
		c.HandshakeRate = HandshakesPerSecond
	}
	if c.Meter == nil {
		c.Meter = noop.Meter{}
	}
	if c.Logger == nil {
		c.Logger = slog.New(slog.DiscardHandler)
	}
	if c.Port == nil {
		budget, err := listen.NewBudget(listen.OpenFiles(), c.Meter, c.Logger)
		if err != nil {
			return nil, err
		}
		c.Port = budget.Port(listen.Agents)
	}
	g := &Server{Config: c, logRate: rate.NewLimiter(5, 50), sessions: map[*session]struct{}{}}
	g.acceptor = newAcceptor(g)
	g.downloads = listen.NewSlots(Downloads)
	g.installDownloads = listen.NewSlots(InstallDownloads)
	var err error
	g.refusals, err = c.Meter.Int64Counter("yakgate.agent.refusals",
		metric.WithDescription("Connections, enrolments and renewals that were refused, by code."))
	return g, err
}

// Serve takes agents from a listener until ctx ends. It then moves them to the
// other gateways, if there are any, and returns when all are gone.
func (g *Server) Serve(ctx context.Context, listener net.Listener) error {
	overGRPC, overHTTP := listen.New(listener.Addr()), listen.New(listener.Addr())
	grpcServer, httpServer := g.newGRPCServer(), g.newHTTPServer()
	var wg sync.WaitGroup
	wg.Go(func() { _ = grpcServer.Serve(overGRPC) }) // ends with Stop
	wg.Go(func() { _ = httpServer.Serve(overHTTP) }) // ends with Close
	wg.Go(func() { g.acceptor.accept(ctx, listener, overGRPC, overHTTP) })

	g.rebalance(ctx)
	err := listener.Close()
	g.Cluster.Drain()
	g.drain()

	g.mu.Lock()
	g.closed = true
	g.mu.Unlock()
	for _, s := range g.snapshot() {
		s.end(errClosing)
	}
	g.running.Wait()
	g.Port.CloseUnauthenticated()
	grpcServer.Stop()
	_ = httpServer.Close() // its listener cannot fail
	wg.Wait()
	return err
}

var errClosing = fault.Retry(fault.Unavailable, "the gateway is shutting down")

// register adds a session. It returns false if the server is shutting down.
func (g *Server) register(s *session) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if !g.closed {
		g.sessions[s] = struct{}{}
		g.running.Add(1)
	}
	return !g.closed
}

func (g *Server) unregister(s *session) {
	g.mu.Lock()
	defer g.mu.Unlock()
	delete(g.sessions, s)
	g.running.Done()
}

// snapshot lists the sessions, in no order.
func (g *Server) snapshot() []*session {
	g.mu.Lock()
	defer g.mu.Unlock()
	return slices.Collect(maps.Keys(g.sessions))
}

// logRefusal counts and logs a refusal, and returns it.
func (g *Server) logRefusal(what string, p *peer, err error) error {
	if err == nil {
		return nil
	}
	e := fault.From(err)
	g.refusals.Add(context.Background(), 1, metric.WithAttributes(attribute.String("code", e.Code.String())))
	if g.logRate.Allow() {
		g.Logger.Warn("refused "+what, "remote", p.RemoteAddr().String(), "code", e.Code.String(), "error", e.Message)
	}
	return err
}
