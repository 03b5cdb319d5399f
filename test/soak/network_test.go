package soak

import (
	"bufio"
	"context"
	"crypto/ed25519"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/enrollment"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing/frames"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// smallWindow is how much a misbehaving party receives before it must read.
const smallWindow = 64 << 10

// dial connects from the misbehaving party's address. The connection is closed when the phase ends.
func (p *phase) dial(ctx context.Context, address string) (net.Conn, error) {
	conn, err := (&net.Dialer{LocalAddr: &net.TCPAddr{IP: p.source}}).DialContext(ctx, "tcp", address)
	if err != nil {
		return nil, err
	}
	context.AfterFunc(p.Context(), func() { _ = conn.Close() })
	return conn, conn.(*net.TCPConn).SetReadBuffer(smallWindow)
}

// dialGRPC returns a connection of the misbehaving party.
func (p *phase) dialGRPC(address string, config *tls.Config) *grpc.ClientConn {
	conn := expect.Must(grpc.NewClient("passthrough:///"+address,
		grpc.WithTransportCredentials(credentials.NewTLS(config)), grpc.WithContextDialer(p.dial),
		grpc.WithStaticStreamWindowSize(smallWindow), grpc.WithStaticConnWindowSize(smallWindow)))
	p.Cleanup(func() { _ = conn.Close() })
	return conn
}

func withKey(ctx context.Context, key string) context.Context {
	return metadata.AppendToOutgoingContext(ctx, "authorization", "Bearer "+key)
}

// get makes a request on a new connection of the misbehaving party, and reads the answer's header. The connection
// stays open until the phase ends.
func (p *phase) get(address string, config *tls.Config, path, key string) (status int, body io.Reader, err error) {
	raw, err := p.dial(p.Context(), address)
	if err != nil {
		return 0, nil, err
	}
	conn := tls.Client(raw, config)
	fmt.Fprintf(conn, "GET %s HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer %s\r\n\r\n", path, key)
	reply, err := http.ReadResponse(bufio.NewReader(conn), nil) //nolint:bodyclose // the phase closes the connection
	if err != nil {
		return 0, nil, err
	}
	return reply.StatusCode, reply.Body, nil
}

// deafConn sends, and receives nothing until the peer closes the connection.
type deafConn struct{ net.Conn }

func (c deafConn) Read([]byte) (int, error) {
	_, err := io.Copy(io.Discard, c.Conn)
	return 0, errors.Join(io.EOF, err)
}

// rawAgent is an enrolled agent that sends whatever frames a phase wants.
type rawAgent struct {
	// tls has the agent's certificate.
	tls     *tls.Config
	key     ed25519.PrivateKey
	session frames.Session
	stream  agentv1.AgentService_ConnectClient
}

func (p *phase) connectRawAgent(name string) *rawAgent {
	_, key, _ := ed25519.GenerateKey(nil)
	request := enrollment.Request{Token: expect.Must(enrollment.ParseToken(p.g.Token())), Name: name}
	issued := expect.Must(enrollment.Client{Address: p.g.AgentAddr, IdentityKey: key}.Enroll(p.g.Context(), request))
	a := &rawAgent{tls: p.site.tls.Clone(), key: key, session: frames.Session{Agent: issued.Agent, Nonce: frames.NewNonce()}}
	a.tls.Certificates = []tls.Certificate{*issued.TLS()}
	a.stream = expect.Must(agentv1.NewAgentServiceClient(p.dialGRPC(p.g.AgentAddr, a.tls)).Connect(p.Context()))
	hello := &agentv1.AgentHello{ProtocolVersions: []uint32{frames.ProtocolVersion}, InstanceId: name}
	expect.OK(a.send(agentv1.EventType_AGENT_HELLO, hello))
	welcome := new(agentv1.Welcome)
	expect.OK(proto.Unmarshal(expect.Must(a.await(agentv1.EventType_WELCOME)), welcome))
	a.session.Nonce = slices.Clone(welcome.GetEnvelope().GetNonce())
	return a
}

func (a *rawAgent) send(kind agentv1.EventType, m frames.Message) error {
	return a.stream.Send(expect.Must(a.session.Sign(a.key, kind, m, "", time.Now())))
}

// await returns the message of the next frame of a type.
func (a *rawAgent) await(kind agentv1.EventType) ([]byte, error) {
	for {
		frame, err := a.stream.Recv()
		if err != nil || frame.GetType() == kind {
			return frame.GetMessage(), err
		}
	}
}
