package agent

import (
	"bytes"
	"context"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/agent/internal/state"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/notify"
	"github.com/yakgate/yakgate/internal/base/version"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing/frames"
)

// dial connects to a gateway and checks its welcome. If the welcome has a newer trust bundle, dial passes the
// updated credentials to adopt, even if it refuses the rest of the welcome.
func (a *Agent) dial(ctx context.Context, address string, adopt func(*state.Credentials)) (*session, error) {
	credentials, host, status := a.credentials.Load(), a.host.description.Load(), a.host.status.Load()
	s := &session{
		agent: a, signer: frames.Session{Agent: credentials.Agent, Nonce: frames.NewNonce()}, hostHash: host.hash,
		move: notify.New(), closing: make(chan struct{}), done: make(chan struct{}),
	}
	hello, err := s.signer.Sign(a.identity.Key, agentv1.EventType_AGENT_HELLO, &agentv1.AgentHello{
		ProtocolVersions: []uint32{frames.ProtocolVersion}, AgentVersion: version.String(), InstanceId: a.instance,
		Host: host.host, CapabilityHash: host.hash, SystemLoad: status.load, ServiceStates: status.services,
	}, "", a.config.Now())
	if err != nil {
		return nil, err
	}
	var first *agentv1.Frame
	s.stream, first, err = a.dialer.Connect(ctx, address, credentials.TLS(), hello)
	if err != nil {
		return nil, err
	}
	if err := s.readWelcome(first, credentials, adopt); err != nil {
		s.stream.Close()
		return nil, err
	}
	return s, nil
}

func (s *session) readWelcome(f *agentv1.Frame, credentials *state.Credentials, adopt func(*state.Credentials)) error {
	goodbye := new(agentv1.Goodbye)
	if f.GetType() == agentv1.EventType_GOODBYE && proto.Unmarshal(f.GetMessage(), goodbye) == nil {
		return goodbyeError(goodbye)
	}
	// The bundle and the nonce are read first, because the signature is checked with them.
	welcome := new(agentv1.Welcome)
	if f.GetType() != agentv1.EventType_WELCOME || proto.Unmarshal(f.GetMessage(), welcome) != nil {
		return fault.Retry(fault.InvalidArgs, "the gateway answered the hello with a %s that is not a welcome", f.GetType())
	}
	newest, err := credentials.WithBundle(welcome.GetBundle())
	if err != nil {
		return refusedFrame(err)
	}
	if newest != credentials.Credentials {
		adopt(&state.Credentials{Credentials: newest, Bound: credentials.Bound, Name: credentials.Name})
	}
	if err := newest.CheckIssuer(s.stream.Issuer()); err != nil {
		return err
	}
	nonce := welcome.GetEnvelope().GetNonce()
	if len(nonce) != 2*frames.NonceBytes || !bytes.HasPrefix(nonce, s.signer.Nonce) {
		return fault.Retry(fault.ReplayDetected, "the gateway's welcome was signed for another connection")
	}
	s.signer.Nonce = nonce
	if err := s.verify(f, welcome); err != nil {
		return err
	}
	if welcome.GetSelectedVersion() != frames.ProtocolVersion {
		return fault.New(fault.UnsupportedVersion,
			"the gateway chose protocol version %d, which this agent did not offer", welcome.GetSelectedVersion())
	}
	interval := welcome.GetHeartbeatInterval().AsDuration()
	if interval <= 0 {
		return fault.Retry(fault.InvalidArgs, "the gateway's welcome has no heartbeat interval")
	}
	s.interval = min(max(interval, shortestHeartbeat), 24*time.Hour)
	s.name = welcome.GetName()
	return nil
}
