package gateway

import (
	"context"
	"crypto/tls"
	"sync"

	"github.com/yakgate/yakgate/gateway/internal/adapters/opamp"
	"github.com/yakgate/yakgate/gateway/internal/listen"
)

// wireOpAMP completes c from the gateway's settings. The API needs the adapter even if this gateway's OpAMP listener is
// off, because another gateway's may be on.
func (s *Server) wireOpAMP(c opamp.Config) {
	settings := &s.config
	c.Keys = s.keys
	c.Fleet = s.fleet
	c.Presence = s.presence
	c.Cluster = s.cluster
	c.Logger = settings.Logger
	c.Heartbeat = settings.Adapters.OpAMP.Heartbeat
	c.Rate = settings.Adapters.OpAMP.Rate
	if settings.Adapters.OpAMP.TrustOnFirstUse {
		c.TrustTenant = s.access.DefaultTenant()
	}
	s.opamp = opamp.New(c)
}

// OpAMPAddr is where the OpAMP listener is bound, or empty if it is off.
func (s *Server) OpAMPAddr() string {
	if s.opampListener == nil {
		return ""
	}
	return s.opampListener.Addr().String()
}

func (s *Server) serveOpAMP(ctx context.Context) error {
	secured := listen.New(s.opampListener.Addr())
	var wg sync.WaitGroup
	defer wg.Wait()
	defer s.opampListener.Close()
	wg.Go(func() { s.acceptTLS(ctx, s.opampListener, s.opamp.TLS(), func(conn *tls.Conn) { secured.Give(conn) }) })
	return s.opamp.Serve(ctx, secured)
}
