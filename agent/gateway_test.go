package agent_test

import (
	"context"
	"crypto"
	"crypto/tls"
	"crypto/x509"
	"io"
	"log"
	"net"
	"net/http"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/coder/websocket"
	"github.com/google/uuid"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/peer"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/enrollment"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/jobs"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
	"github.com/yakgate/yakgate/signing/frames"
	"github.com/yakgate/yakgate/signing/keyring"
	"github.com/yakgate/yakgate/test/testbed"
)

const (
	tenantID = "11111111-1111-4111-8111-111111111111"
	serverID = "22222222-2222-4222-8222-222222222222"
)

// script is how a gateway behaves.
type script struct {
	heartbeat, certificateLife time.Duration
	// protocols are what it offers by ALPN.
	protocols []string
	// stallHTTP2 makes it agree on HTTP/2 and then say nothing.
	stallHTTP2 bool
	// name is the agent's name in the welcome.
	name string
	// trusting makes it take any client certificate.
	trusting bool
	// Each hook may refuse. They are called one at a time.
	enrol, renew func(n int) error
	hello        func(n int) *agentv1.Goodbye
	// refuseCertificate ends TLS with an alert.
	refuseCertificate func(*x509.Certificate) bool
}

// gateway speaks the protocol over real TLS, and leaves every decision to the test.
type gateway struct {
	agentv1.UnimplementedAgentServiceServer
	t         *testing.T
	dir       string
	keys      *keyring.Keyring
	addr      string
	token     string
	connected chan *conn

	mu sync.Mutex
	script
	enrolments       []*agentv1.EnrollRequest
	renewals, hellos int
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newGateway(t *testing.T, s script) *gateway {
	dir := t.TempDir()
	must(keyring.Init(dir))
	return gatewayOn(t, dir, s)
}

func gatewayOn(t *testing.T, dir string, s script) *gateway {
	if s.heartbeat == 0 {
		s.heartbeat = time.Minute
	}
	if s.certificateLife == 0 {
		s.certificateLife = time.Hour
	}
	if s.protocols == nil {
		s.protocols = []string{"h2", "http/1.1"}
	}
	g := &gateway{t: t, dir: dir, keys: must(keyring.Open(dir, nil)), script: s, connected: make(chan *conn, 1024)}
	g.token = enrollment.Token{Pin: g.keys.Pin()}.Text()
	rpc := grpc.NewServer()
	agentv1.RegisterAgentServiceServer(rpc, g)
	mux := http.NewServeMux()
	mux.Handle("POST /yakpanel.agent.v1.AgentService/", rpc)
	mux.HandleFunc("POST /v1/enroll", unary(g.Enroll))
	mux.HandleFunc("POST /v1/renew", unary(g.Renew))
	mux.HandleFunc("GET /v1/connect", g.socket)
	server := &http.Server{Handler: mux, ErrorLog: log.New(io.Discard, "", 0)}
	if s.stallHTTP2 {
		server.TLSNextProto = map[string]func(*http.Server, *tls.Conn, http.Handler){
			"h2": func(_ *http.Server, c *tls.Conn, _ http.Handler) { _, _ = io.Copy(io.Discard, c) },
		}
	}
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	g.addr = listener.Addr().String()
	go func() { _ = server.Serve(tls.NewListener(listener, &tls.Config{GetConfigForClient: g.tlsConfig})) }()
	t.Cleanup(func() { _ = server.Close() })
	return g
}

func (g *gateway) tlsConfig(*tls.ClientHelloInfo) (*tls.Config, error) {
	cert, err := g.keys.ServerCertificate()
	return &tls.Config{
		Certificates: []tls.Certificate{*cert}, NextProtos: g.protocols,
		ClientAuth: map[bool]tls.ClientAuthType{false: tls.VerifyClientCertIfGiven, true: tls.RequestClientCert}[g.trusting],
		ClientCAs:  g.keys.ClientCAs(),
		VerifyConnection: func(s tls.ConnectionState) error {
			g.mu.Lock()
			defer g.mu.Unlock()
			if len(s.PeerCertificates) > 0 && g.refuseCertificate != nil && g.refuseCertificate(s.PeerCertificates[0]) {
				return io.ErrUnexpectedEOF
			}
			return nil
		},
	}, err
}

func (g *gateway) counts() (enrolments, renewals, hellos int) {
	g.mu.Lock()
	defer g.mu.Unlock()
	return len(g.enrolments), g.renewals, g.hellos
}

func (g *gateway) rotate() {
	must(g.keys.Rotate(g.keys.Generation(), nil))
}

func unary[M any, P interface {
	*M
	proto.Message
}](call func(context.Context, P) (*agentv1.Certificate, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		req := P(new(M))
		if body, err := io.ReadAll(r.Body); err != nil || proto.Unmarshal(body, req) != nil {
			return
		}
		w.Header().Set("Content-Type", "application/x-protobuf")
		issued, err := call(r.Context(), req)
		if err != nil {
			w.WriteHeader(http.StatusForbidden)
			_, _ = w.Write(must(proto.Marshal(fault.FromStatus(err).Proto())))
			return
		}
		_, _ = w.Write(must(proto.Marshal(issued)))
	}
}

func (g *gateway) Enroll(_ context.Context, req *agentv1.EnrollRequest) (*agentv1.Certificate, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.enrolments = append(g.enrolments, req)
	id := signing.Identity{TenantID: tenantID, ServerID: serverID, AgentID: "agent-1", Key: req.GetIdentityKey()}
	return g.issue(id, req.GetCsr(), req.GetProof(), g.enrol, len(g.enrolments))
}

func (g *gateway) Renew(_ context.Context, req *agentv1.RenewRequest) (*agentv1.Certificate, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.renewals++
	_, id, err := g.keys.VerifyAgent(req.GetCertificate())
	if err != nil {
		return nil, fault.Status(err).Err()
	}
	return g.issue(id, req.GetCsr(), req.GetProof(), g.renew, g.renewals)
}

func (g *gateway) issue(id signing.Identity, csr []byte, proof *agentv1.KeyProof, hook func(int) error, n int) (*agentv1.Certificate, error) {
	err := frames.CheckProof(proof, id.Key, csr, time.Now())
	if err == nil && hook != nil {
		err = hook(n)
	}
	if err != nil {
		return nil, fault.Status(err).Err()
	}
	chain, _, err := g.keys.Issue(id, csr, g.certificateLife, nil)
	return &agentv1.Certificate{Chain: chain, Bundle: g.keys.Bundle(), RenewAfterMs: g.certificateLife.Milliseconds() / 2}, err
}

func (g *gateway) Connect(stream grpc.BidiStreamingServer[agentv1.Frame, agentv1.Frame]) error {
	p, _ := peer.FromContext(stream.Context())
	g.serve(&conn{transport: "grpc", cert: p.AuthInfo.(credentials.TLSInfo).State.PeerCertificates[0], write: stream.Send}, stream.Recv)
	return nil
}

func (g *gateway) socket(w http.ResponseWriter, r *http.Request) {
	socket, err := websocket.Accept(w, r, nil)
	if err != nil {
		return
	}
	defer func() { _ = socket.CloseNow() }()
	socket.SetReadLimit(-1)
	g.serve(&conn{transport: "websocket", cert: r.TLS.PeerCertificates[0], write: func(f *agentv1.Frame) error {
		return socket.Write(context.Background(), websocket.MessageBinary, must(proto.Marshal(f)))
	}}, func() (*agentv1.Frame, error) {
		_, data, err := socket.Read(context.Background())
		if err != nil {
			return nil, err
		}
		f := new(agentv1.Frame)
		return f, proto.Unmarshal(data, f)
	})
}

// conn is one welcomed connection.
type conn struct {
	g         *gateway
	transport string
	cert      *x509.Certificate
	hello     *agentv1.AgentHello
	session   frames.Session
	// in has all that the agent sends but heartbeats, and is closed when it hangs up.
	in     chan frames.Message
	beats  chan *agentv1.AgentHeartbeat
	hangUp chan struct{}

	mu    sync.Mutex
	write func(*agentv1.Frame) error
}

func (g *gateway) serve(c *conn, read func() (*agentv1.Frame, error)) {
	c.g, c.hello, c.session.Agent = g, new(agentv1.AgentHello), must(signing.IdentityOf(c.cert))
	c.in, c.beats, c.hangUp = make(chan frames.Message, 4096), make(chan *agentv1.AgentHeartbeat, 4096), make(chan struct{})
	defer func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.write = func(*agentv1.Frame) error { return io.EOF }
	}()
	first, err := read()
	if err != nil || frames.Verify(first, c.hello, c.session.Agent.Key) != nil {
		return
	}
	g.mu.Lock()
	name := g.name
	var goodbye *agentv1.Goodbye
	if g.hellos++; g.hello != nil {
		goodbye = g.hello(g.hellos)
	}
	g.mu.Unlock()
	if _, err := frames.CheckTimestamp(c.hello.GetEnvelope().GetTimestamp(), time.Now()); err != nil {
		goodbye = &agentv1.Goodbye{Error: fault.From(err).Proto()}
	}
	if goodbye != nil {
		c.send(goodbye)
		return
	}
	c.session.Nonce = slices.Concat(c.hello.GetEnvelope().GetNonce(), frames.NewNonce())
	c.send(&agentv1.Welcome{SelectedVersion: 1, HeartbeatInterval: durationpb.New(g.heartbeat), Bundle: g.keys.Bundle(), Name: name})
	g.connected <- c
	gone := make(chan struct{})
	go func() {
		defer close(gone)
		defer close(c.in)
		for f, err := read(); err == nil; f, err = read() {
			m := messages[f.GetType()].ProtoReflect().New().Interface().(frames.Message)
			if err := c.session.Verify(f, m, time.Now(), c.session.Agent.Key); err != nil {
				panic(err)
			}
			if beat, ok := m.(*agentv1.AgentHeartbeat); ok {
				c.send(&agentv1.HeartbeatReply{})
				c.beats <- beat
			} else {
				c.in <- m
			}
		}
	}()
	select {
	case <-gone:
	case <-c.hangUp:
	}
}

var messages = map[agentv1.EventType]proto.Message{
	2: &agentv1.AgentHeartbeat{}, 3: &agentv1.CommandAck{}, 4: &agentv1.CommandProgress{}, 5: &agentv1.CommandLog{},
	6: &agentv1.CommandResult{}, 7: &agentv1.CommandError{}, 8: &agentv1.AgentStateChanged{}, 9: &agentv1.StartRequest{},
	10: &agentv1.JournalAnswer{}, 32: &agentv1.Welcome{}, 33: &agentv1.Goodbye{}, 34: &agentv1.HeartbeatReply{},
	35: &agentv1.CommandRequest{}, 36: &agentv1.StartDecision{}, 37: &agentv1.CommandCancel{}, 38: &agentv1.EventAck{},
	39: &agentv1.Move{}, 40: &agentv1.JournalInquiry{},
}

func nameOf(m proto.Message) protoreflect.Name { return m.ProtoReflect().Descriptor().Name() }

func (c *conn) sign(m frames.Message) *agentv1.Frame {
	for kind, example := range messages {
		if nameOf(example) == nameOf(m) {
			return must(c.session.Sign(c.g.keys.CommandKey(), kind, m, "", time.Now()))
		}
	}
	panic(m)
}

func (c *conn) send(m frames.Message) { c.sendFrame(c.sign(m)) }

func (c *conn) sendFrame(f *agentv1.Frame) {
	c.mu.Lock()
	defer c.mu.Unlock()
	_ = c.write(f) // the test notices by what it does not receive
}

func receive[T any](t *testing.T, what string, from <-chan T) T {
	t.Helper()
	select {
	case value := <-from:
		return value
	case <-time.After(testbed.Timeout):
		t.Fatalf("gave up waiting for %s", what)
		panic("unreachable")
	}
}

func (g *gateway) accept() *conn {
	g.t.Helper()
	return receive(g.t, "a connection", g.connected)
}

// next is the agent's next message, or nil once it has hung up.
func (c *conn) next() frames.Message {
	c.g.t.Helper()
	return receive(c.g.t, "a message", c.in)
}

func expect[M frames.Message](c *conn) M {
	c.g.t.Helper()
	got := c.next()
	m, ok := got.(M)
	if !ok {
		c.g.t.Fatalf("got %T %.300v, want a %T", got, got, m)
	}
	return m
}

// quiet shows that the agent has nothing to say, by a question that it must answer.
func (c *conn) quiet() {
	c.g.t.Helper()
	c.send(&agentv1.JournalInquiry{})
	expect[*agentv1.JournalAnswer](c)
}

func jobID(key string) string { return jobs.ID(tenantID, serverID, key) }

func order(key, commandType, args string) *agentv1.Order {
	return &agentv1.Order{
		TenantId: tenantID, ServerId: serverID, JobId: jobID(key), IdempotencyKey: key, Type: commandType, ArgsJson: args,
		TimeoutSec: 600, ExpiresAt: timestamppb.New(time.Now().Add(time.Hour)),
	}
}

func requestBy(key crypto.Signer, o *agentv1.Order) *agentv1.CommandRequest {
	return &agentv1.CommandRequest{
		CmdId: uuid.NewString(), JobId: o.GetJobId(), Type: o.GetType(), ArgsJson: o.GetArgsJson(), TimeoutSec: o.GetTimeoutSec(),
		IdempotencyKey: o.GetIdempotencyKey(), RequiredCapabilities: o.GetRequiredCapabilities(), Order: must(signing.SignOrder(key, o)),
	}
}

func (g *gateway) request(o *agentv1.Order) *agentv1.CommandRequest {
	return requestBy(g.keys.CommandKey(), o)
}

func (c *conn) ask(req *agentv1.CommandRequest) *agentv1.CommandAck {
	c.g.t.Helper()
	c.send(req)
	return expect[*agentv1.CommandAck](c)
}

func (c *conn) grant(job string, start *agentv1.Start) {
	c.send(&agentv1.StartDecision{JobId: job, StartId: start.GetId(), Granted: true})
}

// begin delivers a changing job to a free lane, and grants its start.
func (c *conn) begin(req *agentv1.CommandRequest) *agentv1.Start {
	c.g.t.Helper()
	ack := c.ask(req)
	if !ack.GetAccepted() || ack.GetStarted() || len(ack.GetStart().GetId()) != 16 {
		c.g.t.Fatalf("got %v, want an acceptance that asks to start", ack)
	}
	c.grant(req.GetJobId(), ack.GetStart())
	return ack.GetStart()
}

func (c *conn) acknowledge(job string, seq uint64) {
	c.send(&agentv1.EventAck{Through: map[string]uint64{job: seq}})
}

// ending is all that a job reported.
type ending struct {
	steps   []*agentv1.CommandProgress
	logs    []*agentv1.CommandLog
	output  []byte
	outcome *agentv1.Outcome
	err     *agentv1.Error
	seq     uint64
}

// finish takes and acknowledges one job's events up to its end. They must have no gap.
func (c *conn) finish() (e ending) {
	c.g.t.Helper()
	for e.outcome == nil {
		got := c.next()
		switch m := got.(type) {
		case *agentv1.CommandProgress:
			e.steps = append(e.steps, m)
		case *agentv1.CommandLog:
			e.logs, e.output = append(e.logs, m), append(e.output, m.GetData()...)
		case *agentv1.CommandResult:
			e.outcome = m.GetOutcome()
		case *agentv1.CommandError:
			e.outcome, e.err = m.GetOutcome(), m.GetError()
		default:
			c.g.t.Fatalf("got %T %v, want an event", got, got)
		}
		m := got.(interface {
			GetSeq() uint64
			GetJobId() string
		})
		if e.seq != 0 && m.GetSeq() != e.seq+1 {
			c.g.t.Fatalf("event %d follows %d", m.GetSeq(), e.seq)
		}
		e.seq = m.GetSeq()
		c.acknowledge(m.GetJobId(), e.seq)
	}
	return e
}
