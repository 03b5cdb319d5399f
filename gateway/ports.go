package gateway

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"sync"

	"github.com/yakgate/yakgate/gateway/internal/listen"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
)

// wirePorts divides the files that the process may open among the ports that are on.
func (s *Server) wirePorts() error {
	budget, err := listen.NewBudget(listen.OpenFiles(), s.metrics.Meter(), s.config.Logger)
	if err != nil {
		return err
	}
	s.ports = map[listen.Kind]*listen.Port{}
	for kind, listener := range map[listen.Kind]net.Listener{
		listen.Agents: s.agentListener, listen.API: s.apiListener, listen.Ops: s.opsListener,
		listen.OpAMP: s.opampListener, listen.LoongCollector: s.loongListener, listen.Bee: s.beeListener,
	} {
		if listener != nil {
			s.ports[kind] = budget.Port(kind)
		}
	}
	return nil
}

// newHTTPServer returns a server for the connections of a listen.Port. Its ReadTimeout also covers a body
// that no handler reads, which net/http waits for. It does not limit how long a reply may take.
func (s *Server) newHTTPServer(handler http.Handler) *http.Server {
	web := &http.Server{
		Handler: handler, MaxHeaderBytes: wirelimit.HeaderBytes,
		ReadHeaderTimeout: wirelimit.Handshake, ReadTimeout: wirelimit.RequestTime, IdleTimeout: wirelimit.IdleConnection,
		ErrorLog: slog.NewLogLogger(s.config.Logger.Handler(), slog.LevelDebug),
	}
	listen.Track(web)
	return web
}

// servePlainHTTP serves HTTP without TLS until ctx ends. It then closes the listener, and cuts the
// requests that are left.
func (s *Server) servePlainHTTP(ctx context.Context, kind listen.Kind, listener net.Listener, h http.Handler) error {
	web, accepted := s.newHTTPServer(h), listen.New(listener.Addr())
	var accepting sync.WaitGroup
	defer accepting.Wait()
	defer listener.Close()
	accepting.Go(func() {
		s.ports[kind].Accept(listener, wirelimit.Handshake, func(conn *listen.Conn) {
			conn.KeepOpen() // The server has its own timeouts.
			accepted.Give(conn)
		})
	})
	defer context.AfterFunc(ctx, func() { _ = web.Close() })() // Serve reports it.
	if err := web.Serve(accepted); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}
