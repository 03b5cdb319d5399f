package gateway

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/http"
	"sync"
	"time"

	"google.golang.org/grpc"

	"github.com/yakgate/yakgate/api/server/rest"
	"github.com/yakgate/yakgate/gateway/internal/console"
	"github.com/yakgate/yakgate/gateway/internal/listen"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
)

// callsGrace is how long calls in flight get to finish at shutdown.
const callsGrace = 3 * time.Second

// loadAPICertificate reads the operator's certificate, if there is one. It is read
// again every second, so a renewal needs no restart.
func (s *Server) loadAPICertificate() error {
	if s.config.Advanced.APICertFile == "" {
		return nil
	}
	pair, err := listen.LoadCertificate(s.config.Advanced.APICertFile, s.config.Advanced.APIKeyFile)
	if err == nil {
		s.apiCertificate.Store(pair)
	}
	return err
}

// apiTLS serves the operator's certificate to callers who ask for one of its
// names, and the gateway's own to the rest, so admin.json works either way.
//
// gRPC clients offer only h2. Preferring HTTP/1.1 therefore sends everyone else to
// REST, and lets gRPC have its own server, which is several times faster.
func (s *Server) apiTLS() *tls.Config {
	return &tls.Config{
		MinVersion: tls.VersionTLS12, NextProtos: []string{"http/1.1", "h2"},
		GetCertificate: func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
			if own := s.apiCertificate.Load(); own != nil && wantsOwn(hello, own) {
				return own, nil
			}
			return s.keys.ServerCertificate()
		},
	}
}

func wantsOwn(hello *tls.ClientHelloInfo, own *tls.Certificate) bool {
	name := hello.ServerName
	if name == "" { // a caller who dials an address sends no name
		local, ok := hello.Conn.LocalAddr().(*net.TCPAddr)
		if !ok || local.IP.IsLoopback() {
			return false
		}
		name = local.IP.String()
	}
	return own.Leaf.VerifyHostname(name) == nil
}

// routes is all that the API's listener serves over HTTP. Each part reaches the
// domain by calling the gRPC server over conn.
func (s *Server) routes(ctx context.Context, conn *grpc.ClientConn) (http.Handler, error) {
	api, err := rest.New(ctx, conn, s.access)
	if err != nil {
		return nil, err
	}
	pages, err := s.newConsole(ctx, conn, "")
	if err != nil {
		return nil, err
	}
	mux := http.NewServeMux()
	mux.Handle("/", s.authenticateBeforeBody(api))
	s.mountReplicante(mux)
	mux.Handle("GET /{$}", pages)
	mux.Handle(console.Path, pages)
	return s.limitRoutes(mux), nil
}

// serveAPI serves gRPC and HTTP on one port until ctx ends.
func (s *Server) serveAPI(ctx context.Context) error {
	conn, inner, err := s.dialAPI()
	if err != nil {
		return err
	}
	defer conn.Close()
	routes, err := s.routes(ctx, conn)
	if err != nil {
		return err
	}
	web := s.newHTTPServer(routes)
	overGRPC, overHTTP := listen.New(s.apiListener.Addr()), listen.New(s.apiListener.Addr())
	var wg sync.WaitGroup
	defer wg.Wait()
	wg.Go(func() { _ = s.api.Serve(inner) }) // each ends with its server's stop
	wg.Go(func() { _ = s.api.Serve(overGRPC) })
	wg.Go(func() { _ = web.Serve(overHTTP) })
	wg.Go(func() {
		config := s.askForKeyCertificates(s.apiTLS())
		acceptTLS(ctx, s.ports[listen.API], s.apiListener, config, func(conn *tls.Conn, raw *listen.Conn) {
			if conn.ConnectionState().NegotiatedProtocol == "h2" {
				overGRPC.Give(listen.NewGRPCConn(conn, raw))
			} else {
				overHTTP.Give(conn)
			}
		})
	})

	<-ctx.Done()
	s.api.Drain()
	err = s.apiListener.Close()
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), callsGrace)
	defer cancel()
	defer context.AfterFunc(grace, s.api.Stop)()
	if web.Shutdown(grace) != nil {
		_ = web.Close() // The grace has passed.
	}
	s.api.GracefulStop()
	return err
}

// acceptTLS passes on the connections that finish a handshake, until the listener closes. From then on a
// connection has no deadline to authenticate, because health checks and the sign-in page never do.
func acceptTLS(
	ctx context.Context, port *listen.Port, listener net.Listener, config *tls.Config,
	give func(conn *tls.Conn, raw *listen.Conn),
) {
	port.Accept(listener, wirelimit.Handshake, func(raw *listen.Conn) {
		conn := tls.Server(raw, config)
		err := conn.HandshakeContext(ctx)
		if err == nil {
			raw.KeepOpen()
			give(conn, raw)
			return
		}
		if plain, ok := errors.AsType[tls.RecordHeaderError](err); ok && plain.Conn != nil {
			_, _ = raw.Write([]byte("HTTP/1.0 400 Bad Request\r\n\r\nThis port speaks TLS: use https://.\n"))
		}
		_ = raw.Close()
	})
}
