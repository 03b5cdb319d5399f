package gateway

import (
	"context"
	"crypto/tls"
	"sync"

	"github.com/yakgate/yakgate/gateway/internal/listen"
)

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
	give := func(conn *tls.Conn, _ *listen.Conn) { secured.Give(conn) }
	wg.Go(func() { acceptTLS(ctx, s.ports[listen.OpAMP], s.opampListener, s.opamp.TLS(), give) })
	return s.opamp.Serve(ctx, secured)
}
