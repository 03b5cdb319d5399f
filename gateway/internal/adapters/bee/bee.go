// Package bee serves SQL queries over Bee's protocol. A connection logs in with an API key and names one server, and
// each of its statements is a query of that server. The key is checked again for every statement, and never reaches a
// log or a reply.
package bee

import (
	"context"
	"crypto/tls"
	"log/slog"
	"net"

	"github.com/yakgate/yakgate/gateway/internal/listen"
	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/quota"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// Keys is the part of access.Service that says who a caller is.
type Keys interface {
	Authenticate(ctx context.Context, apiKey, tenant string) (access.Principal, error)
	Principal(ctx context.Context, tenantID, keyID string) (access.Principal, error)
}

// Queries is query.Service.
type Queries interface {
	ServerID(ctx context.Context, p access.Principal, name string) (string, error)
	QueryAsBee(
		ctx context.Context, p access.Principal, req *apiv1.QueryRequest, env map[string]string,
		send func(*apiv1.QueryResponse) error,
	) error
}

// Config is what a Server needs. Only TLS may be nil.
type Config struct {
	Keys    Keys
	Queries Queries
	// Authorize refuses a caller whom the API would refuse a query for its role.
	Authorize func(access.Principal) error
	Port      *listen.Port
	TLS       *tls.Config
	Logger    *slog.Logger
}

// Server serves one listener.
type Server struct {
	config      Config
	logins      loginThrottle
	connections *quota.Counter
	// heldBytes counts the answers that wait to be sent to the JDBC driver.
	heldBytes *quota.Counter
}

var errStopping = fault.Retry(fault.Unavailable, "this gateway is shutting down; connect again")

// New returns a Server.
func New(c Config) *Server {
	return &Server{
		config:      c,
		connections: quota.NewCounter(BeeConnections, "Bee connections"),
		heldBytes:   quota.NewCounter(BeeHeldBytes, "bytes of unsent Bee answers"),
	}
}

// Serve serves until ctx ends. It then closes the listener, fails the open
// statements, and waits for the connections to close.
func (s *Server) Serve(ctx context.Context, listener net.Listener) error {
	open, stop := context.WithCancelCause(context.WithoutCancel(ctx))
	defer stop(errStopping)
	defer context.AfterFunc(ctx, func() {
		_ = listener.Close()
		stop(errStopping)
	})()
	s.config.Port.Accept(listener, BeeLogin, func(conn *listen.Conn) { newConnection(s, conn).run(open) })
	return nil
}
