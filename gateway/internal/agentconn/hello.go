package agentconn

import (
	"context"
	"slices"
	"strconv"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/fleet"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
	"github.com/yakgate/yakgate/signing/frames"
)

var errNoCertificate = fault.New(fault.Unauthorized, "the stream needs a client certificate; enrol with a token to get one")

// oldestVersion is the oldest version of the protocol that is still served.
const oldestVersion = 1

// wire is a stream of frames, on either transport. One goroutine may send while
// another receives.
type wire interface {
	Send(*agentv1.Frame) error
	Recv() (*agentv1.Frame, error)
}

// connect runs one agent's stream to its end.
func (g *Server) connect(ctx context.Context, p *peer, transport string, w wire) error {
	certificate := p.certificate()
	if certificate == nil {
		return g.logRefusal("a connection", p, errNoCertificate)
	}
	identity, err := signing.IdentityOf(certificate)
	if err != nil {
		return g.logRefusal("a connection", p, err)
	}
	s := newSession(g, p, w, identity)
	if !g.register(s) {
		return errClosing
	}
	defer g.unregister(s)
	defer s.finish()

	// open calls the store, which needs a deep stack. It gets its own goroutine so that the
	// reader does not keep that stack for as long as the agent is connected.
	opened := make(chan error)
	go func() { opened <- s.open(ctx, transport) }()
	if err := <-opened; err != nil {
		s.refuse(err)
	} else {
		defer time.AfterFunc(time.Until(certificate.NotAfter), func() {
			s.end(fault.Retry(fault.Unauthorized, "the agent's certificate has expired; renew it").With("renew", "true"))
		}).Stop()
	}
	s.read()
	return nil
}

// open takes the hello, claims the agent, and sends the welcome.
func (s *session) open(ctx context.Context, transport string) error {
	g, certificate := s.server, s.peer.certificate()
	hello, err := s.readHello()
	if err != nil {
		return err
	}
	version, err := negotiate(hello.GetProtocolVersions())
	if err != nil {
		return err
	}
	if err := s.peer.busy(); err != nil {
		return err
	}
	if err := g.Cluster.StoreErr(); err != nil {
		return err
	}
	sentAt, err := frames.CheckTimestamp(hello.GetEnvelope().GetTimestamp(), time.Now())
	if err != nil {
		return err
	}
	if err := s.peer.authenticate(s.signer.Agent); err != nil {
		return err
	}
	connection := fleet.Connection{
		Identity: s.signer.Agent, Certificate: certificate, Hello: hello, SentAt: sentAt,
		Transport: transport, Remote: s.peer.RemoteAddr().String(), End: s.end,
	}
	claim, err := g.Presence.Connect(ctx, connection)
	if fault.Is(err, fault.NotFound) {
		if err = g.Enrollment.Bind(ctx, connection.Identity); err == nil {
			claim, err = g.Presence.Connect(ctx, connection)
		}
	}
	if err != nil {
		return err
	}
	s.peer.release()
	s.claim = claim
	s.link = g.Jobs.Attach(claim, certificate.Raw, s)

	// Trust is read before Bundle. So after a reload between the two, the session assumes
	// that the agent knows fewer keys than it does, never more.
	trust := g.Keys.Trust()
	s.welcome(trust, &agentv1.Welcome{
		SelectedVersion: version, HeartbeatInterval: durationpb.New(g.Presence.Heartbeat()), Bundle: g.Keys.Bundle(),
		Name: claim.Name(),
	})
	s.Wake()
	return nil
}

func (s *session) readHello() (*agentv1.AgentHello, error) {
	cost := fromAgent[agentv1.EventType_AGENT_HELLO].Cost
	deadline := time.AfterFunc(cost.Time, func() { _ = s.peer.Close() })
	frame, err := s.wire.Recv()
	deadline.Stop()
	if reason := unreadable(err); reason != nil {
		return nil, reason
	}
	if err != nil {
		return nil, fault.Retry(fault.Timeout, "no hello came: %w", err)
	}
	hello := new(agentv1.AgentHello)
	if frame.GetType() != agentv1.EventType_AGENT_HELLO {
		return nil, fault.New(fault.InvalidArgs, "the first frame must be an AGENT_HELLO, not a %s", frame.GetType())
	}
	if err := checkSize(frame, cost); err != nil {
		return nil, err
	}
	// The agent chooses the nonce, so the hello is decoded before it is verified. A frame
	// that cannot be decoded fails the verification below.
	_ = proto.Unmarshal(frame.GetMessage(), hello)
	if nonce := hello.GetEnvelope().GetNonce(); len(nonce) == frames.NonceBytes {
		s.mu.Lock()
		s.signer.Nonce = nonce
		s.mu.Unlock()
	} else if err := frames.Verify(frame, hello, s.signer.Agent.Key); err != nil {
		return nil, err
	} else {
		return nil, fault.Field("nonce", "must be %d random bytes in a hello", frames.NonceBytes)
	}
	return hello, s.signer.Verify(frame, hello, time.Now(), s.signer.Agent.Key)
}

// negotiate picks the highest version that both ends have.
func negotiate(offered []uint32) (uint32, error) {
	supported := ""
	for v := uint32(frames.ProtocolVersion); v >= oldestVersion; v-- {
		if slices.Contains(offered, v) {
			return v, nil
		}
		supported += "," + strconv.FormatUint(uint64(v), 10)
	}
	return 0, fault.New(fault.UnsupportedVersion,
		"the agent speaks protocol versions %v and this gateway %s; upgrade the older of the two", offered[:min(len(offered), 16)], supported[1:]).
		With("supported_versions", supported[1:])
}
