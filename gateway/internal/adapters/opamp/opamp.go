// Package opamp is the server side of OpAMP, over WebSocket and plain HTTP.
//
// The adapter turns messages into calls. Package enrollment/issuer/external decides who may join and which certificates
// they get. Everything that is known about an agent, and what it has been offered, is in the store, so any gateway can
// answer its next message. An offer is recorded before it is sent, and is repeated only if it may have been lost.
package opamp

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/yakgate/yakgate/enrollment/issuer"
	"github.com/yakgate/yakgate/enrollment/issuer/external"
	"github.com/yakgate/yakgate/gateway/internal/adapters/opamp/connections"
	"github.com/yakgate/yakgate/gateway/internal/listen"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/cluster"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/rollout"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/jobs/engine"
	"github.com/yakgate/yakgate/signing/keyring"
)

const (
	// Path is where agents connect.
	Path = "/v1/opamp"
	// DefaultHeartbeat is the protocol's interval, for polls and heartbeats alike.
	DefaultHeartbeat = 30 * time.Second
	// shutdownGrace is how long requests in flight get to finish at shutdown.
	shutdownGrace = 3 * time.Second
)

// Config is what a Server needs. Every field but TrustTenant is required.
type Config struct {
	Store      store.Store
	Keys       *keyring.Keyring
	Fleet      *fleet.Directory
	Presence   *fleet.Presence
	Cluster    *cluster.Cluster
	Jobs       *engine.Service
	Enrollment *issuer.Service
	Rollouts   *rollout.Service
	// Heartbeat is the interval of agents that have not been given another.
	Heartbeat time.Duration
	// Rate is how many polls and new WebSockets are accepted in a second.
	Rate int
	// TrustTenant, if set, is where agents without a credential wait for approval.
	TrustTenant string
	Logger      *slog.Logger
}

// Server is safe for concurrent use. Its methods for operators work without Serve.
type Server struct {
	connections.Service
	config     Config
	enrollment *external.Service
	// authenticated and anonymous limit the requests of the peers with and without a credential.
	authenticated, anonymous *listen.SharedRate
	refusalLogs              *rate.Limiter
	// inFlight and downloads are semaphores for polls and for packages that are being sent.
	inFlight, downloads *listen.Slots

	mu      sync.Mutex // guards sockets
	sockets map[fleet.Server]*socket
}

// New returns a Server.
func New(c Config) *Server {
	return &Server{
		Service: connections.Service{Store: c.Store, Keys: c.Keys},
		config:  c,
		enrollment: &external.Service{
			Store: c.Store, Keys: c.Keys, Fleet: c.Fleet, Issuer: c.Enrollment, TrustTenant: c.TrustTenant,
		},
		authenticated: listen.NewSharedRate(c.Rate),
		anonymous:     listen.NewSharedRate(max(c.Rate/100, 10)),
		refusalLogs:   rate.NewLimiter(1, 20),
		inFlight:      listen.NewSlots(OpAMPInFlight),
		downloads:     listen.NewSlots(OpAMPDownloads),
		sockets:       map[fleet.Server]*socket{},
	}
}

// TLS asks for a client certificate but does not verify it. Each request does that instead, so that a refusal can give
// a reason, and an agent can fall back on its token.
func (s *Server) TLS() *tls.Config {
	return &tls.Config{
		MinVersion: tls.VersionTLS12, NextProtos: []string{"http/1.1"}, ClientAuth: tls.RequestClientCert,
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return s.Keys.ServerCertificate() },
	}
}

// limiterKey finds the limiter of a request's connection in its context.
type limiterKey struct{}

// Serve answers a listener of TLS connections until ctx ends.
func (s *Server) Serve(ctx context.Context, listener net.Listener) error {
	// The HTTP server does not wait for a connection that has become a WebSocket. So each handler holds a read lock,
	// and shutdown takes the write lock.
	var running sync.RWMutex
	mux := http.NewServeMux()
	mux.HandleFunc(Path, func(w http.ResponseWriter, r *http.Request) {
		running.RLock()
		defer running.RUnlock()
		s.serveAgent(w, r)
	})
	mux.HandleFunc("GET "+packagesPath+"{tenant}/{server}/{sha256}", s.servePackage)
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	web := &http.Server{
		Handler: mux, MaxHeaderBytes: wirelimit.HeaderBytes,
		ReadHeaderTimeout: wirelimit.Handshake, IdleTimeout: wirelimit.IdleConnection,
		ReadTimeout: OpAMPTransfer, WriteTimeout: 2 * OpAMPTransfer,
		ErrorLog:    slog.NewLogLogger(s.config.Logger.Handler(), slog.LevelDebug),
		BaseContext: func(net.Listener) context.Context { return ctx },
		ConnContext: func(ctx context.Context, _ net.Conn) context.Context {
			return context.WithValue(ctx, limiterKey{}, messageCost.NewLimiter())
		},
	}
	listen.Track(web)
	var wg sync.WaitGroup
	wg.Go(func() {
		<-ctx.Done()
		grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), shutdownGrace)
		defer cancel()
		if web.Shutdown(grace) != nil {
			_ = web.Close() // this cuts off the remaining requests
		}
		running.Lock()
		defer running.Unlock()
	})
	err := web.Serve(listener)
	stop()
	wg.Wait()
	if errors.Is(err, http.ErrServerClosed) || errors.Is(err, net.ErrClosed) {
		return nil
	}
	return err
}

// logRefusal logs at a limited rate. It is needed because most agents do not show why they were refused.
func (s *Server) logRefusal(remote string, err error) {
	if !errors.Is(err, context.Canceled) && s.refusalLogs.Allow() {
		s.config.Logger.Warn("refused an OpAMP agent", "remote_address", remote, "error", err)
	}
}
