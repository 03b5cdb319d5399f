package agentconn

import (
	"context"
	"errors"
	"net"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/encoding"
	protocodec "google.golang.org/grpc/encoding/proto"
	"google.golang.org/grpc/keepalive"
	grpcpeer "google.golang.org/grpc/peer"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/grpcdecode"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// flowWindow is larger than what an agent may have unacknowledged. With a fixed window, gRPC
// sends no pings to measure the link.
const flowWindow = 1 << 20

func (g *Server) newGRPCServer() *grpc.Server {
	server := grpc.NewServer(
		grpc.Creds(acceptedTLS{}),
		grpc.MaxRecvMsgSize(wirelimit.FrameBytes), grpc.MaxConcurrentStreams(2), grpc.MaxHeaderListSize(16<<10),
		grpc.ReadBufferSize(0), // TLS buffers already
		grpc.StaticStreamWindowSize(flowWindow), grpc.StaticConnWindowSize(flowWindow),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: wirelimit.Keepalive / 2, PermitWithoutStream: true}),
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: 2 * wirelimit.Keepalive, Timeout: wirelimit.Keepalive}),
		grpc.WaitForHandlers(true),
		grpc.ForceServerCodecV2(grpcdecode.Codec(encoding.GetCodecV2(protocodec.Name))),
	)
	server.RegisterService(grpcdecode.Service(&agentv1.AgentService_ServiceDesc), agentService{server: g})
	return server
}

// acceptedTLS tells gRPC that its connections have finished TLS already. It passes each
// connection's peer to the handlers.
type acceptedTLS struct{}

type peerInfo struct {
	credentials.CommonAuthInfo
	peer *peer
}

func (peerInfo) AuthType() string { return "tls" }

func (acceptedTLS) ServerHandshake(conn net.Conn) (net.Conn, credentials.AuthInfo, error) {
	p, ok := conn.(*peer)
	if !ok {
		return nil, nil, errors.New("the connection did not come from the TLS acceptor")
	}
	return p, peerInfo{credentials.CommonAuthInfo{SecurityLevel: credentials.PrivacyAndIntegrity}, p}, nil
}

func (acceptedTLS) ClientHandshake(context.Context, string, net.Conn) (net.Conn, credentials.AuthInfo, error) {
	return nil, nil, errors.ErrUnsupported
}

func (acceptedTLS) Info() credentials.ProtocolInfo {
	return credentials.ProtocolInfo{SecurityProtocol: "tls"}
}

func (a acceptedTLS) Clone() credentials.TransportCredentials { return a }

func (acceptedTLS) OverrideServerName(string) error { return errors.ErrUnsupported }

func peerOf(ctx context.Context) *peer {
	p, _ := grpcpeer.FromContext(ctx)
	return p.AuthInfo.(peerInfo).peer
}

type agentService struct {
	agentv1.UnimplementedAgentServiceServer
	server *Server
}

func (s agentService) Enroll(ctx context.Context, req *agentv1.EnrollRequest) (*agentv1.Certificate, error) {
	certificate, err := s.server.enroll(ctx, peerOf(ctx), req)
	return certificate, fault.Status(err).Err()
}

func (s agentService) Renew(ctx context.Context, req *agentv1.RenewRequest) (*agentv1.Certificate, error) {
	certificate, err := s.server.renew(ctx, peerOf(ctx), req)
	return certificate, fault.Status(err).Err()
}

func (s agentService) Connect(stream agentv1.AgentService_ConnectServer) error {
	checked := &grpc.GenericServerStream[agentv1.Frame, agentv1.Frame]{ServerStream: grpcdecode.Stream(stream)}
	return fault.Status(s.server.connect(stream.Context(), peerOf(stream.Context()), "grpc", checked)).Err()
}

func (g *Server) enroll(ctx context.Context, p *peer, req *agentv1.EnrollRequest) (*agentv1.Certificate, error) {
	if err := p.busy(); err != nil {
		return nil, err
	}
	certificate, err := g.Enrollment.Enroll(ctx, req, p.RemoteAddr().String())
	return certificate, g.logRefusal("an enrolment", p, err)
}

// renew serves a peer even if the gateway is too busy. The costly handshake is done already,
// and an agent whose certificate expires would cost more.
func (g *Server) renew(ctx context.Context, p *peer, req *agentv1.RenewRequest) (*agentv1.Certificate, error) {
	certificate, err := g.Enrollment.Renew(ctx, req, p.RemoteAddr().String())
	return certificate, g.logRefusal("a renewal", p, err)
}
