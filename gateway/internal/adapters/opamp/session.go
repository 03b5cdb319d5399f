package opamp

import (
	"context"
	"errors"
	"time"

	"github.com/open-telemetry/opamp-go/protobufs"
	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/enrollment/issuer/external"
	"github.com/yakgate/yakgate/gateway/internal/adapters/opamp/wire"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
)

const (
	serverCapabilities = uint64(protobufs.ServerCapabilities_ServerCapabilities_AcceptsStatus |
		protobufs.ServerCapabilities_ServerCapabilities_OffersRemoteConfig |
		protobufs.ServerCapabilities_ServerCapabilities_AcceptsEffectiveConfig |
		protobufs.ServerCapabilities_ServerCapabilities_OffersPackages |
		protobufs.ServerCapabilities_ServerCapabilities_AcceptsPackagesStatus |
		protobufs.ServerCapabilities_ServerCapabilities_OffersConnectionSettings |
		protobufs.ServerCapabilities_ServerCapabilities_AcceptsConnectionSettingsRequest)

	wantsUID         = uint64(protobufs.AgentToServerFlags_AgentToServerFlags_RequestInstanceUid)
	reportFullState  = uint64(protobufs.ServerToAgentFlags_ServerToAgentFlags_ReportFullState)
	reportComponents = uint64(protobufs.ServerToAgentFlags_ServerToAgentFlags_ReportAvailableComponents)
)

// session is one agent on a socket, or for the length of one poll.
type session struct {
	*Server
	peer   peer
	uid    wire.UID
	socket *socket // nil for a poll

	// These are set once the agent is identified.
	who     external.Credential
	id      fleet.Server
	claim   *fleet.Claim
	watches []func()
	// delivery says why the agent may lack earlier offers. It is reset when offers are next made.
	delivery external.Delivery
	// tookCertificate says that this connection is the first to use its certificate.
	tookCertificate bool
}

// reply is a message for the agent.
type reply struct {
	*protobufs.ServerToAgent
	// sent, if set, is called once the message has been written.
	sent func(context.Context)
	// more says that a job may be waiting for a message of its own.
	more bool
}

// newSession takes a message that has been decoded, and so has a valid UID.
func (s *Server) newSession(p peer, m *protobufs.AgentToServer, k *socket) *session {
	uid, _ := wire.ParseUID(m.GetInstanceUid())
	return &session{Server: s, peer: p, uid: uid, socket: k, delivery: external.Delivery{Uncertain: k != nil}}
}

func (s *session) acknowledgement() *protobufs.ServerToAgent {
	return &protobufs.ServerToAgent{InstanceUid: s.uid.Bytes(), Capabilities: serverCapabilities}
}

// receive stores what a message says, and answers it.
func (s *session) receive(ctx context.Context, m *protobufs.AgentToServer) (reply, error) {
	out := s.acknowledgement()
	out.InstanceUid = m.GetInstanceUid()
	if m.GetFlags()&wantsUID != 0 && !s.enrollment.IsAssigned(s.uid.Bits) {
		return s.reassign(out), nil
	}
	var r *record
	err := s.identify(ctx, m)
	if err == nil {
		err = s.settleRestart(ctx, m)
	}
	if err == nil {
		r, err = s.take(ctx, m, out)
	}
	if errors.Is(err, external.ErrUIDTaken) {
		return s.reassign(out), s.enrollment.AuditDuplicate(ctx, s.who, s.id, s.uid.String())
	}
	if err != nil {
		return reply{}, err
	}
	return s.answer(ctx, r, m, out)
}

// news returns what a connected agent should be told unasked, which may be nothing.
func (s *session) news(ctx context.Context) (reply, error) {
	if err := s.identify(ctx, nil); err != nil {
		return reply{}, err
	}
	r, err := s.update(ctx, s.id, func(_ *store.Txn, r *record) error { return r.Authorize(s.who) })
	if err != nil {
		return reply{}, err
	}
	answer, err := s.answer(ctx, r, nil, s.acknowledgement())
	if proto.Equal(answer.ServerToAgent, s.acknowledgement()) {
		answer.ServerToAgent = nil
	}
	return answer, err
}

// reassign also asks for full state, so that the agent comes back at once.
func (s *session) reassign(out *protobufs.ServerToAgent) reply {
	uid := wire.UID{Bits: s.enrollment.NewUID(), ULID: s.uid.ULID}
	out.AgentIdentification = &protobufs.AgentIdentification{NewInstanceUid: uid.Bytes()}
	out.Flags = reportFullState
	return reply{ServerToAgent: out}
}

// identify checks the peer's credentials, which may have been revoked since its
// last message, and leaves the session with a current claim.
func (s *session) identify(ctx context.Context, m *protobufs.AgentToServer) error {
	who, err := s.authenticate(ctx, s.peer)
	if err != nil {
		return err
	}
	who, id, err := s.enrollment.Resolve(who, s.uid.Bits, s.uid.String())
	if err != nil {
		return err
	}
	if s.who = who; s.claim != nil {
		if id != s.id {
			return fault.Retry(fault.Unauthorized, "the credential that this connection used is no longer good")
		}
		if m != nil {
			s.claim.KeepAlive()
		}
		return s.claim.Reload(ctx)
	}
	s.id = id
	connected := func() bool { return s.isLive(ctx, id) }
	describe := func() fleet.Description { return s.describe(&record{new(external.Agent), m}) }
	if err := s.enrollment.Admit(ctx, who, id, connected, describe); err != nil {
		return err
	}
	return s.visit(ctx)
}

func (s *session) visit(ctx context.Context) (err error) {
	visit := fleet.ExternalConnection{Server: s.id, Transport: "http", Remote: s.peer.Remote, Authenticated: !s.who.Anonymous()}
	if s.socket == nil {
		s.claim, err = s.config.Presence.ConnectExternal(ctx, visit)
	} else {
		visit.Transport = "websocket"
		err = s.socket.join(ctx, s, visit)
	}
	if fault.Is(err, fault.NotFound) {
		return fault.New(fault.Unauthorized, "this agent was decommissioned; it can come back only under a new instance UID")
	}
	return err
}

// take stores a message, and sets the flags that ask for more.
func (s *session) take(ctx context.Context, m *protobufs.AgentToServer, out *protobufs.ServerToAgent) (*record, error) {
	sequence, pending := m.GetSequenceNum(), s.claim.Agent().GetAwaitingApproval()
	follows := s.claim.Follows(sequence)
	gap := !follows && sequence != 0
	s.delivery.Restarted = s.delivery.Restarted || isStart(m)
	s.delivery.Uncertain = s.delivery.Uncertain || gap || isStart(m)
	var duplicated bool
	r, err := s.update(ctx, s.id, func(tx *store.Txn, r *record) error {
		newCertificate, err := r.AcceptMessage(s.who)
		if err != nil {
			return err
		}
		s.tookCertificate = s.tookCertificate || newCertificate
		s.delivery.Uncertain = s.delivery.Uncertain || r.GetIncomplete()
		duplicated = r.LooksDuplicated(sequence, s.claim.NextSequence(), s.interval(r), time.Now())
		if duplicated {
			return nil // commit the record, but none of the message
		}
		if err := r.merge(m); err != nil {
			return err
		}
		// Much of what a pending agent says is not kept, so it is asked again later.
		r.Incomplete = pending || gap || r.state.GetAgentDescription() == nil || r.GetIncomplete() && m.GetAgentDescription() == nil
		if out.Flags = 0; gap || r.state.GetAgentDescription() == nil {
			out.Flags = reportFullState
		}
		if request := m.GetConnectionSettingsRequest().GetOpamp().GetCertificateRequest(); request != nil {
			if err := r.RequestCertificate(request.GetCsr()); err != nil {
				return err
			}
		}
		if pending {
			return nil
		}
		if s.keepComponents(tx, r, m.GetAvailableComponents()) {
			out.Flags |= reportComponents
		}
		return s.keepCustomMessage(ctx, tx, m.GetCustomMessage())
	})
	if duplicated && err == nil {
		err = external.ErrUIDTaken
	}
	return r, err
}

// answer passes on what the record now says, and adds offers or a job to out. The
// message is nil if there was none.
func (s *session) answer(ctx context.Context, r *record, m *protobufs.AgentToServer, out *protobufs.ServerToAgent) (reply, error) {
	if err := s.claim.Describe(ctx, s.describe(r)); err != nil {
		return reply{}, err
	}
	if s.claim.Agent().GetAwaitingApproval() {
		return reply{ServerToAgent: out}, s.processed(ctx, m)
	}
	desired, err := s.config.Rollouts.Desired(ctx, s.id)
	if err == nil {
		err = s.report(ctx, r, m, desired)
	}
	if err == nil {
		err = s.processed(ctx, m)
	}
	if err != nil || m.GetAgentDisconnect() != nil {
		return reply{ServerToAgent: out}, err
	}
	if m.GetCustomCapabilities() != nil { // any message is kept for the backend to read
		out.CustomCapabilities = m.GetCustomCapabilities()
	}
	if r.GetIncomplete() {
		if out.Flags |= reportFullState; m.GetAgentDescription() == nil {
			return reply{ServerToAgent: out}, nil
		}
	}
	if err := s.offer(ctx, desired, out); err != nil {
		return reply{}, err
	}
	if len(s.claim.Agent().GetAllowedCommands()) == 0 {
		return reply{ServerToAgent: out}, nil
	}
	if proto.Size(out) > proto.Size(s.acknowledgement()) { // clients read nothing else of a message with a command
		return reply{ServerToAgent: out, more: true}, nil
	}
	return s.carry(ctx, r, out)
}

func (s *session) processed(ctx context.Context, m *protobufs.AgentToServer) error {
	if m.GetSequenceNum() == 0 && !isStart(m) {
		return nil
	}
	return s.claim.Processed(ctx, m.GetSequenceNum())
}
