package gateway

import (
	"cmp"
	"context"
	"net"
	"net/http"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/test/bufconn"

	"github.com/yakgate/yakgate/api/server"
	"github.com/yakgate/yakgate/gateway/internal/listen"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
)

// Every request of REST and the console is a stream of one connection in memory. This line does not
// compile unless that connection has a stream for each HTTP connection that the API's port can have.
const _ = uint(server.StreamsPerConnection - listen.CallerConnections - listen.KeylessConnections)

// dialAPI connects to the gRPC server through memory, so it needs no TLS. The caller must
// make the server serve the returned listener, and must close the connection.
func (s *Server) dialAPI() (*grpc.ClientConn, net.Listener, error) {
	inner := bufconn.Listen(256 << 10)
	conn, err := grpc.NewClient("passthrough:rest",
		grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithNoProxy(),
		grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) { return inner.DialContext(ctx) }),
		// A small window lets the server see at once whether an HTTP caller is reading a stream.
		grpc.WithStaticStreamWindowSize(256<<10), grpc.WithStaticConnWindowSize(wirelimit.RequestBytes),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(4*wirelimit.RequestBytes)),
		grpc.WithChainUnaryInterceptor(s.beforeUnaryCall), grpc.WithChainStreamInterceptor(s.beforeStreamCall))
	return conn, inner, err
}

func (s *Server) beforeUnaryCall(
	ctx context.Context, method string, req, reply any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker,
	options ...grpc.CallOption,
) error {
	if err := s.authenticateCaller(ctx); err != nil {
		return err
	}
	return invoke(ctx, method, req, reply, conn, options...)
}

func (s *Server) beforeStreamCall(
	ctx context.Context, desc *grpc.StreamDesc, conn *grpc.ClientConn, method string, open grpc.Streamer,
	options ...grpc.CallOption,
) (grpc.ClientStream, error) {
	if err := s.authenticateCaller(ctx); err != nil {
		return nil, err
	}
	return open(ctx, desc, conn, method, options...)
}

// authenticateCaller charges an HTTP connection to the key of a call that is made on its behalf. The gRPC server
// cannot do that, because it sees only the connection in memory. It returns a gRPC status if the port has no room.
func (s *Server) authenticateCaller(ctx context.Context) error {
	if conn := listen.FromContext(ctx); conn == nil || conn.Authenticated() {
		return nil
	}
	md, _ := metadata.FromOutgoingContext(ctx)
	err := s.authenticateConnection(ctx, cmp.Or(md.Get("authorization")...), cmp.Or(md.Get("yakgate-tenant")...))
	return fault.Status(err).Err()
}

// authenticateBeforeBody charges a REST connection to its key before a body is read. Otherwise the large bodies
// of callers who have keys would count towards the memory of the connections that have none.
func (s *Server) authenticateBeforeBody(api http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if conn := listen.FromContext(r.Context()); r.Body != http.NoBody && conn != nil && !conn.Authenticated() {
			// If the port has no room, the call that follows reports it.
			_ = s.authenticateConnection(r.Context(), r.Header.Get("Authorization"), r.Header.Get("Yakgate-Tenant"))
		}
		api.ServeHTTP(w, r)
	})
}

// authenticateConnection charges the HTTP connection of ctx to a key, if the key is valid.
func (s *Server) authenticateConnection(ctx context.Context, authorization, tenant string) error {
	by, err := server.Authenticate(ctx, s.access, authorization, tenant)
	if err != nil {
		return nil //nolint:nilerr // The gRPC server checks the key again, and reports the failure.
	}
	return listen.FromContext(ctx).Authenticate(listen.Owner{Group: by.TenantID, Member: by.KeyID})
}
