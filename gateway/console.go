package gateway

import (
	"context"
	"errors"
	"net"
	"net/url"
	"strings"
	"sync"

	"google.golang.org/grpc"

	"github.com/yakgate/yakgate/api/server"
	"github.com/yakgate/yakgate/gateway/internal/console"
	"github.com/yakgate/yakgate/gateway/internal/listen"
	"github.com/yakgate/yakgate/internal/base/fault"
)

func (s *Server) newConsole(ctx context.Context, conn *grpc.ClientConn, loopbackAddr string) (*console.Console, error) {
	return console.New(ctx, console.Config{
		API: conn, Authorize: server.Authorize, WatchKey: s.access.WatchKey, Keys: s.keys, Store: s.store,
		AgentAddr: s.AgentAddr(), JaegerURL: s.config.Advanced.JaegerURL, LoopbackAddr: loopbackAddr, Logger: s.config.Logger,
	})
}

// OpenLocalConsole also serves the console without TLS on a port of 127.0.0.1, for development.
// It takes any free port if the given one is busy. The link signs the first browser that opens
// it in with the API key. The caller must call stop before Run ends.
func (s *Server) OpenLocalConsole(ctx context.Context, port, apiKey string) (link string, stop func(), err error) {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", net.JoinHostPort("127.0.0.1", port))
	if err != nil {
		listener, err = new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
	}
	if err != nil {
		return "", nil, err
	}
	conn, inner, err := s.dialAPI()
	if err != nil {
		return "", nil, errors.Join(err, listener.Close())
	}
	pages, err := s.newConsole(ctx, conn, listener.Addr().String())
	if err != nil {
		return "", nil, errors.Join(err, listener.Close(), conn.Close())
	}
	open, closeConsole := context.WithCancel(context.WithoutCancel(ctx))
	var serving sync.WaitGroup
	serving.Go(func() { _ = s.api.Serve(inner) }) // It ends when its listener is closed.
	serving.Go(func() { _ = s.servePlainHTTP(open, listen.API, listener, s.limitRoutes(pages)) })
	return "http://" + listener.Addr().String() + pages.NewLink(apiKey), func() {
		closeConsole()
		_ = errors.Join(conn.Close(), inner.Close())
		serving.Wait()
	}, nil
}

func checkJaegerURL(text string) error {
	u, err := url.Parse(text)
	if text != "" && (err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Host == "" || u.User != nil || strings.ContainsAny(text, "?#")) {
		return fault.Field("--jaeger-url", "must be an address such as http://jaeger.example.com:16686, with no password and no query")
	}
	return nil
}
