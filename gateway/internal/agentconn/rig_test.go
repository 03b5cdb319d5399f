package agentconn_test

import (
	"bytes"
	"context"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"net"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coder/websocket"
	"github.com/google/uuid"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/test/bufconn"
	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/enrollment/issuer"
	"github.com/yakgate/yakgate/gateway/internal/agentconn"
	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/cluster"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store/boltstore"
	"github.com/yakgate/yakgate/jobs/engine"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
	"github.com/yakgate/yakgate/signing/frames"
	"github.com/yakgate/yakgate/signing/keyring"
	"github.com/yakgate/yakgate/test/testbed/accesstest"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// rig is a whole gateway on a network in memory, and on a fake clock.
type rig struct {
	agentconn.Config
	t         *testing.T
	transport string
	listener  *bufconn.Listener
	operator  access.Principal
	spy       *spy
}

// listener ends as a real one does.
type listener struct{ *bufconn.Listener }

func (l listener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, net.ErrClosed
	}
	return accepted{conn}, nil
}

type accepted struct{ net.Conn }

// SetReadDeadline keeps deadlines in the future: bufconn cannot take back one that
// has passed, as net/http does when it hands a connection to WebSocket.
func (c accepted) SetReadDeadline(t time.Time) error {
	if soonest := time.Now().Add(1); !t.IsZero() && t.Before(soonest) {
		t = soonest
	}
	return c.Conn.SetReadDeadline(t)
}

// onBothTransports runs a test over gRPC and over WebSocket.
func onBothTransports(t *testing.T, heartbeat time.Duration, test func(*testing.T, *rig)) {
	for _, transport := range []string{"grpc", "websocket"} {
		t.Run(transport, func(t *testing.T) {
			if testing.Short() && transport != "grpc" {
				t.Skip("repeats the test over the second transport")
			}
			onTransport(t, transport, heartbeat, test)
		})
	}
}

func onTransport(t *testing.T, transport string, heartbeat time.Duration, test func(*testing.T, *rig)) {
	synctest.Test(t, func(t *testing.T) { test(t, newRig(t, transport, heartbeat)) })
}

func newRig(t *testing.T, transport string, heartbeat time.Duration, options ...func(*rig)) *rig {
	r := &rig{t: t, transport: transport, listener: bufconn.Listen(1 << 20), operator: accesstest.Owner(uuid.NewString())}
	dir := t.TempDir()
	must(keyring.Init(dir))
	r.spy = newSpy(must(boltstore.Open(filepath.Join(dir, "store.db"))))
	db := r.spy
	r.Keys = must(keyring.Open(dir, nil))
	r.Cluster = cluster.New(cluster.Config{Store: db})
	r.Presence = fleet.NewPresence(fleet.PresenceConfig{
		Store: db, Cluster: r.Cluster, Heartbeat: heartbeat, Meter: r.spy.metrics.Meter(), Logger: r.spy.logger(),
	})
	r.Fleet = fleet.NewDirectory(db, r.Presence)
	r.Jobs = must(engine.New(engine.Config{Store: db, Fleet: r.Fleet, Cluster: r.Cluster, Heartbeat: heartbeat, Keys: r.Keys}))
	r.Enrollment = issuer.New(issuer.Config{Store: db, Keys: r.Keys, Fleet: r.Fleet, CertTTL: 24 * time.Hour})
	for _, option := range options {
		option(r)
	}
	g := must(agentconn.New(r.Config))
	var running sync.WaitGroup
	running.Go(func() { _ = r.Presence.Run(t.Context()) })
	running.Go(func() { _ = r.Jobs.Run(t.Context()) })
	running.Go(func() { _ = g.Serve(t.Context(), listener{r.listener}) })
	t.Cleanup(func() { running.Wait(); _ = db.Close() })
	return r
}

func (r *rig) tlsConfig(certificates ...tls.Certificate) *tls.Config {
	return &tls.Config{
		Certificates: certificates, MinVersion: tls.VersionTLS13,
		InsecureSkipVerify: true, // the pin takes the place of the host's name
		VerifyConnection: func(state tls.ConnectionState) error {
			_, err := signing.VerifyGateway(state.PeerCertificates, r.Keys.Pin(), time.Now())
			return err
		},
	}
}

// service pings as often as the protocol lets an agent.
func (r *rig) service(config *tls.Config) agentv1.AgentServiceClient {
	conn := must(grpc.NewClient("passthrough:///gateway", grpc.WithTransportCredentials(credentials.NewTLS(config)),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: wirelimit.Keepalive, Timeout: wirelimit.Keepalive}),
		grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) { return r.listener.DialContext(ctx) })))
	r.t.Cleanup(func() { _ = conn.Close() })
	return agentv1.NewAgentServiceClient(conn)
}

type wire interface {
	Send(*agentv1.Frame) error
	Recv() (*agentv1.Frame, error)
}

type webSocket struct{ *websocket.Conn }

func (w webSocket) Send(f *agentv1.Frame) error {
	return w.Write(context.Background(), websocket.MessageBinary, must(proto.Marshal(f)))
}

func (w webSocket) Recv() (*agentv1.Frame, error) {
	_, data, err := w.Read(context.Background())
	if err != nil {
		return nil, err
	}
	f := new(agentv1.Frame)
	return f, proto.Unmarshal(data, f)
}

func (r *rig) dial(config *tls.Config) (wire, error) {
	if r.transport == "grpc" {
		return r.service(config).Connect(r.t.Context())
	}
	//nolint:bodyclose // the library closes it
	conn, _, err := websocket.Dial(r.t.Context(), "wss://gateway/v1/connect", &websocket.DialOptions{HTTPClient: &http.Client{Transport: &http.Transport{
		TLSClientConfig: config, DisableKeepAlives: true,
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) { return r.listener.DialContext(ctx) },
	}}})
	if err != nil {
		return nil, err
	}
	conn.SetReadLimit(wirelimit.FrameBytes)
	r.t.Cleanup(func() { _ = conn.CloseNow() })
	return webSocket{conn}, nil
}

// rawAgent sends whatever frames a test wants.
type rawAgent struct {
	*rig
	signing.Identity
	key         ed25519.PrivateKey
	certificate tls.Certificate
}

// enrol returns an agent with a full certificate, which has not connected since.
func (r *rig) enrol() *rawAgent {
	a, ctx := &rawAgent{rig: r}, r.t.Context()
	_, a.key, _ = ed25519.GenerateKey(nil)
	tlsKey := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	csr := must(x509.CreateCertificateRequest(rand.Reader, new(x509.CertificateRequest), tlsKey))
	proof := must(frames.Prove(a.key, csr, time.Now()))
	take := func(issued *agentv1.Certificate) {
		a.certificate = tls.Certificate{Certificate: issued.GetChain(), PrivateKey: tlsKey}
		a.Identity = must(signing.IdentityOf(must(x509.ParseCertificate(issued.GetChain()[0]))))
	}
	token := must(r.Enrollment.CreateToken(ctx, r.operator, new(apiv1.CreateTokenRequest))).GetSecret()
	service := r.service(r.tlsConfig())
	take(must(service.Enroll(ctx, &agentv1.EnrollRequest{Token: token, IdentityKey: signing.PublicKey(a.key), Csr: csr, Proof: proof})))
	a.connect()
	take(must(service.Renew(ctx, &agentv1.RenewRequest{Certificate: a.certificate.Certificate[0], Csr: csr, Proof: proof})))
	return a
}

type conn struct {
	*rawAgent
	wire
	session frames.Session
}

func (a *rawAgent) open() *conn {
	time.Sleep(time.Millisecond) // each hello must be newer than the last
	return &conn{a, must(a.dial(a.tlsConfig(a.certificate))), frames.Session{Agent: a.Identity, Nonce: frames.NewNonce()}}
}

func (c *conn) hello(versions ...uint32) *agentv1.Frame {
	return c.seal(agentv1.EventType_AGENT_HELLO, &agentv1.AgentHello{ProtocolVersions: versions, InstanceId: "raw"})
}

// welcome reads the answer to a hello, and takes its nonce.
func (c *conn) welcome() *agentv1.Welcome {
	c.t.Helper()
	welcome, frame := new(agentv1.Welcome), c.next()
	_ = proto.Unmarshal(frame.GetMessage(), welcome) // it is verified next
	if theirs, ok := bytes.CutPrefix(welcome.GetEnvelope().GetNonce(), c.session.Nonce); ok && len(theirs) == frames.NonceBytes {
		c.session.Nonce = slices.Concat(c.session.Nonce, theirs)
	}
	c.verify(frame, agentv1.EventType_WELCOME, welcome)
	return welcome
}

func (a *rawAgent) connect() *conn {
	a.t.Helper()
	c := a.open()
	c.send(c.hello(1))
	c.welcome()
	return c
}

func (c *conn) seal(kind agentv1.EventType, m frames.Message) *agentv1.Frame {
	return must(c.session.Sign(c.key, kind, m, "", time.Now()))
}

func (c *conn) send(f *agentv1.Frame) {
	c.t.Helper()
	if err := c.Send(f); err != nil {
		c.t.Fatal(err)
	}
}

func (c *conn) verify(f *agentv1.Frame, kind agentv1.EventType, into frames.Message) {
	c.t.Helper()
	if f.GetType() != kind {
		c.t.Fatalf("got a %s, want a %s: %q", f.GetType(), kind, f.GetMessage())
	}
	if err := c.session.Verify(f, into, time.Now(), c.Keys.Trust().GetCommandKeys()...); err != nil {
		c.t.Fatal(err)
	}
}

func (c *conn) next() *agentv1.Frame {
	c.t.Helper()
	f, err := c.Recv()
	if err != nil {
		c.t.Fatal(err)
	}
	return f
}

func (c *conn) expect(kind agentv1.EventType, into frames.Message) {
	c.t.Helper()
	c.verify(c.next(), kind, into)
}

func (c *conn) heartbeat() {
	c.t.Helper()
	c.send(c.seal(agentv1.EventType_AGENT_HEARTBEAT, new(agentv1.AgentHeartbeat)))
	c.expect(agentv1.EventType_HEARTBEAT_REPLY, new(agentv1.HeartbeatReply))
}

// goodbye expects a refusal, and then the end of the stream.
func (c *conn) goodbye(code fault.Code, words string) *agentv1.Error {
	c.t.Helper()
	goodbye, f := new(agentv1.Goodbye), c.next()
	if f.GetType() != agentv1.EventType_GOODBYE || frames.Verify(f, goodbye, c.Keys.Trust().GetCommandKeys()...) != nil {
		c.t.Fatalf("got a %s, want a signed goodbye with %q", f.GetType(), words)
	}
	if e := goodbye.GetError(); e.GetCode() != code || !strings.Contains(e.GetMessage(), words) {
		c.t.Errorf("got %v, want %s with %q", e, code, words)
	}
	if f, err := c.Recv(); err == nil {
		c.t.Errorf("a %s came after the goodbye", f.GetType())
	}
	return goodbye.GetError()
}

func (a *rawAgent) enqueue(commandType, args string) string {
	return must(a.Jobs.Enqueue(a.t.Context(), a.operator, &apiv1.EnqueueJobRequest{ServerId: a.ServerID, Type: commandType, ArgsJson: args, TimeoutSec: 60})).GetId()
}

func (r *rig) job(id string) *apiv1.Job {
	synctest.Wait()
	return must(r.Jobs.Get(r.t.Context(), r.operator, id))
}

func (a *rawAgent) described() *apiv1.Agent {
	synctest.Wait()
	return must(a.Fleet.Get(a.t.Context(), engine.Caller(a.operator), a.ServerID))
}
