package reference

import (
	"cmp"
	"context"
	"crypto/tls"
	"net"

	"github.com/google/uuid"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/peer"

	"github.com/yakgate/yakgate/bench/internal/product"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// gRPC is tuned as in yakgate: static windows, no read buffer beside TLS's on the
// agents' streams, and a pool of workers for the callers.
const window = 1 << 20

func (r *relay) serveGRPC(agents, callers net.Listener, config *tls.Config) error {
	newServer := func(tuning grpc.ServerOption) *grpc.Server {
		return grpc.NewServer(grpc.Creds(credentials.NewTLS(config)), grpc.StaticStreamWindowSize(window), grpc.StaticConnWindowSize(window), tuning)
	}
	forAgents := newServer(grpc.ReadBufferSize(0))
	forCallers := newServer(grpc.NumStreamWorkers(128))
	agentv1.RegisterAgentServiceServer(forAgents, r)
	apiv1.RegisterJobServiceServer(forCallers, r)
	failed := make(chan error, 2)
	go func() { failed <- forAgents.Serve(agents) }()
	go func() { failed <- forCallers.Serve(callers) }()
	return <-failed
}

// Connect is an agent's stream.
func (r *relay) Connect(stream agentv1.AgentService_ConnectServer) error {
	p, _ := peer.FromContext(stream.Context())
	return r.serve(stream, p.AuthInfo.(credentials.TLSInfo).State)
}

func newClient(addr string, config *tls.Config, more ...grpc.DialOption) (*grpc.ClientConn, error) {
	return grpc.NewClient("passthrough:///"+addr, append(more,
		grpc.WithTransportCredentials(credentials.NewTLS(config)), grpc.WithNoProxy(), grpc.WithDisableRetry(), grpc.WithDisableServiceConfig(),
		grpc.WithStaticStreamWindowSize(window), grpc.WithStaticConnWindowSize(window))...)
}

func dialGRPC(ctx context.Context, addr string, config *tls.Config) (frameStream, error) {
	conn, err := newClient(addr, config, grpc.WithReadBufferSize(0))
	if err != nil {
		return nil, err
	}
	return agentv1.NewAgentServiceClient(conn).Connect(ctx, grpc.WaitForReady(true))
}

func (s *System) callOverGRPC(addr string, config *tls.Config) error {
	conn, err := newClient(addr, config)
	if err != nil {
		return err
	}
	s.Env.Defer(func() { _ = conn.Close() })
	jobs := apiv1.NewJobServiceClient(conn)
	s.run = func(ctx context.Context, agent int) error {
		_, err := jobs.EnqueueJob(ctx, s.jobFor(agent))
		return err
	}
	return nil
}

func (s *System) jobFor(agent int) *apiv1.EnqueueJobRequest {
	return &apiv1.EnqueueJobRequest{
		ServerId: serverID(agent), Type: cmp.Or(s.Type, product.Change), IdempotencyKey: uuid.NewString(),
	}
}
