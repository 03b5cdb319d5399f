package gateway

import (
	"context"
	"net"

	"github.com/yakgate/yakgate/api/server"
	"github.com/yakgate/yakgate/gateway/internal/adapters/bee"
	"github.com/yakgate/yakgate/gateway/internal/listen"
	"github.com/yakgate/yakgate/internal/access"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

func (s *Server) serveBee(ctx context.Context) error {
	log, address := s.config.Logger, s.beeListener.Addr()
	c := bee.Config{
		Keys: s.access, Queries: s.queries, Port: s.ports[listen.Bee], Logger: log,
		Authorize: func(p access.Principal) error { return server.Authorize(p, apiv1.QueryService_Query_FullMethodName) },
	}
	log.Info("listening for Bee", "bee", address.String(), "tls", s.config.Adapters.Bee.TLS)
	if s.config.Adapters.Bee.TLS {
		c.TLS = s.apiTLS()
		c.TLS.NextProtos = nil
	} else if tcp, ok := address.(*net.TCPAddr); ok && !tcp.IP.IsLoopback() {
		log.Warn("the Bee listener has no TLS, so whoever sees its traffic gets its callers' API keys; use --bee-tls, or a loopback address")
	}
	return bee.New(c).Serve(ctx, s.beeListener)
}
