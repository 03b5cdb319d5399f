package link

import (
	"context"
	"errors"
	"io"
	"net"
	"strings"
	"sync/atomic"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

const (
	// A static window avoids the pings that gRPC sends to size a dynamic one.
	windowBytes      = 1 << 20
	writeBufferBytes = 8 << 10
)

// newClient returns a gRPC client that uses c and never dials.
func newClient(c *Conn) (*grpc.ClientConn, error) {
	var used atomic.Bool
	return grpc.NewClient("passthrough:///gateway",
		grpc.WithAuthority(c.address),
		grpc.WithContextDialer(func(context.Context, string) (net.Conn, error) {
			if used.Swap(true) {
				return nil, errors.New("the connection was closed")
			}
			return c, nil
		}),
		grpc.WithTransportCredentials(insecure.NewCredentials()), // c is TLS already
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: wirelimit.Keepalive, Timeout: wirelimit.Keepalive}),
		grpc.WithStaticStreamWindowSize(windowBytes), grpc.WithStaticConnWindowSize(windowBytes),
		grpc.WithReadBufferSize(0), // TLS has a buffer
		grpc.WithWriteBufferSize(writeBufferBytes),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(wirelimit.FrameBytes)),
		grpc.WithDisableRetry(), grpc.WithDisableServiceConfig(), grpc.WithIdleTimeout(0),
	)
}

// grpcError returns the gateway's refusal if the status holds one, and otherwise a blockedError.
func grpcError(c *Conn, err error) error {
	if errors.Is(err, io.EOF) {
		return blocked(c.address, errors.New("it closed the stream"))
	}
	st := status.Convert(err)
	for _, detail := range st.Details() {
		if e, ok := detail.(*agentv1.Error); ok {
			return fault.FromProto(e)
		}
	}
	if st.Code() == codes.Unimplemented && strings.HasPrefix(st.Message(), "unknown service") {
		return wrongPort(c.address, st.Message())
	}
	return blocked(c.address, errors.New(st.Message()))
}

func invoke(ctx context.Context, c *Conn, method string, req, reply proto.Message) error {
	client, err := newClient(c)
	if err != nil {
		return blocked(c.address, err)
	}
	defer client.Close()
	if err := client.Invoke(ctx, method, req, reply); err != nil {
		return grpcError(c, err)
	}
	return nil
}

type grpcFrames struct {
	grpc.BidiStreamingClient[agentv1.Frame, agentv1.Frame]
	client *grpc.ClientConn
	conn   *Conn
}

func openGRPC(c *Conn) (frameStream, error) {
	client, err := newClient(c)
	if err != nil {
		return nil, blocked(c.address, err)
	}
	stream, err := agentv1.NewAgentServiceClient(client).Connect(context.Background())
	if err != nil {
		_ = client.Close()
		return nil, grpcError(c, err)
	}
	return &grpcFrames{stream, client, c}, nil
}

func (g *grpcFrames) Recv() (*agentv1.Frame, error) {
	f, err := g.BidiStreamingClient.Recv()
	if err != nil {
		return nil, grpcError(g.conn, err)
	}
	return f, nil
}

func (g *grpcFrames) release() { _ = g.client.Close() }
