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

// session is one agent's exchange with the gateway. It lasts as long as the agent is on a socket, or for one poll.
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
	// newCertificate says that this connection is the first to use its certificate.
	newCertificate bool
	// refused says that a message was refused for the agent's budget, and the agent has not been asked for its full
	// state since.
	refused bool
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
	ctx, cancel := context.WithTimeout(ctx, messageCost.Time)
	defer cancel()
	out := s.acknowledgement()
	out.InstanceUid = m.GetInstanceUid()
	if m.GetFlags()&wantsUID != 0 && !s.enrollment.IsAssigned(s.uid.Bits) {
		return s.reassign(out), nil
	}
	var r *record
	err := s.identify(ctx, m)
	if err == nil {
		err = s.finishRestartJob(ctx, m)
	}
	if err == nil {
		err = s.admit(m) // This comes after the job, so that no result is lost.
	}
	if err == nil {
		r, err = s.storeMessage(ctx, m, out)
	}
	if errors.Is(err, external.ErrUIDTaken) {
		return s.reassign(out), s.auditDuplicate(ctx)
	}
	if err != nil {
		return reply{}, err
	}
	return s.answer(ctx, r, m, out)
}

// admit refuses a message that is past the limits of its parts, or past the agent's budget.
func (s *session) admit(m *protobufs.AgentToServer) error {
	if err := checkParts(m); err != nil {
		return err
	}
	err := s.claim.AdmitMessage()
	if err != nil {
		s.refused = true
		s.delivery.Restarted = s.delivery.Restarted || isStart(m)
	}
	return err
}

func (s *session) auditDuplicate(ctx context.Context) error {
	if s.who.Anonymous() || !s.config.Presence.ChargeDuplicate(s.id) {
		return nil
	}
	return s.enrollment.AuditDuplicate(ctx, s.who, s.id, s.uid.String())
}

// unsolicited returns the message to push to a connected agent. Its ServerToAgent is nil if there is nothing to say.
func (s *session) unsolicited(ctx context.Context) (reply, error) {
	if err := s.identify(ctx, nil); err != nil {
		return reply{}, err
	}
	if s.refused && s.claim.WithinBudget() {
		// A client on a WebSocket does not repeat a refused message, and may have nothing more to say.
		s.refused = false
		out := s.acknowledgement()
		out.Flags = reportFullState
		return reply{ServerToAgent: out, more: true}, nil
	}
	r, err := s.updateClaimed(ctx, func(_ *store.Txn, r *record) error { return r.Authorize(s.who) })
	if err != nil {
		return reply{}, err
	}
	answer, err := s.answer(ctx, r, nil, s.acknowledgement())
	if proto.Equal(answer.ServerToAgent, s.acknowledgement()) {
		answer.ServerToAgent = nil
	}
	return answer, err
}

// reassign gives the agent a new UID. It also asks for the full state, so that the agent answers at once.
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
	s.who = who
	if s.claim != nil {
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
	return s.connect(ctx)
}

// connect marks the agent as connected to this gateway.
func (s *session) connect(ctx context.Context) (err error) {
	connection := fleet.ExternalConnection{
		Server: s.id, Transport: "http", Remote: s.peer.Remote, Authenticated: !s.who.Anonymous(),
	}
	if s.socket == nil {
		s.claim, err = s.config.Presence.ConnectExternal(ctx, connection)
	} else {
		connection.Transport = "websocket"
		err = s.socket.join(ctx, s, connection)
	}
	if fault.Is(err, fault.NotFound) {
		return fault.New(fault.Unauthorized, "this agent was decommissioned; it can come back only under a new instance UID")
	}
	return err
}

// storeMessage merges a message into the agent's record, and sets the flags in out that ask for what is missing.
func (s *session) storeMessage(ctx context.Context, m *protobufs.AgentToServer, out *protobufs.ServerToAgent) (*record, error) {
	sequence := m.GetSequenceNum()
	pending := s.claim.Agent().GetAwaitingApproval()
	gap := !s.claim.Follows(sequence) && sequence != 0 || s.refused && !isStart(m)
	s.refused = false
	s.delivery.Restarted = s.delivery.Restarted || isStart(m)
	s.delivery.Uncertain = s.delivery.Uncertain || gap || isStart(m)
	var duplicated bool
	r, err := s.updateClaimed(ctx, func(tx *store.Txn, r *record) error {
		newCertificate, err := r.AcceptMessage(s.who)
		if err != nil {
			return err
		}
		s.newCertificate = s.newCertificate || newCertificate
		s.delivery.Uncertain = s.delivery.Uncertain || r.GetIncomplete()
		duplicated = r.LooksDuplicated(sequence, s.claim.NextSequence(), s.interval(r), time.Now())
		if duplicated {
			return nil // commit the record, but none of the message
		}
		if err := r.merge(m); err != nil {
			return err
		}
		missing := gap || r.state.GetAgentDescription() == nil
		stillIncomplete := r.GetIncomplete() && m.GetAgentDescription() == nil
		// Much of what an agent says while it waits for approval is not stored, so it is asked again afterwards.
		r.Incomplete = missing || stillIncomplete || pending
		out.Flags = 0 // the transaction may be repeated
		if missing {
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
		if s.storeComponents(tx, r, m.GetAvailableComponents()) {
			out.Flags |= reportComponents
		}
		return s.storeCustomMessage(ctx, tx, m.GetCustomMessage())
	})
	if duplicated && err == nil {
		err = external.ErrUIDTaken
	}
	return r, err
}

// answer passes the agent's state on to the fleet and the roll-outs, and adds offers or a job to out. m is nil if the
// agent has sent nothing.
func (s *session) answer(ctx context.Context, r *record, m *protobufs.AgentToServer, out *protobufs.ServerToAgent) (reply, error) {
	if err := s.claim.Describe(ctx, s.describe(r)); err != nil {
		return reply{}, err
	}
	if s.claim.Agent().GetAwaitingApproval() {
		return reply{ServerToAgent: out}, s.processed(ctx, m)
	}
	desired, err := s.config.Rollouts.Desired(ctx, s.id)
	if fault.Is(err, fault.WrongState) { // The agent has been revoked since its claim was checked.
		err = fault.New(fault.Unauthorized, "%s", fault.From(err).Message)
	}
	if err == nil {
		err = s.report(ctx, r, m, desired)
	}
	if err == nil {
		err = s.processed(ctx, m)
	}
	if err != nil || m.GetAgentDisconnect() != nil {
		return reply{ServerToAgent: out}, err
	}
	if m.GetCustomCapabilities() != nil { // every capability is accepted, since messages are only stored for the backend
		out.CustomCapabilities = m.GetCustomCapabilities()
	}
	if r.GetIncomplete() {
		out.Flags |= reportFullState
		if m.GetAgentDescription() == nil {
			return reply{ServerToAgent: out}, nil
		}
	}
	if err := s.offer(ctx, desired, out); err != nil {
		return reply{}, err
	}
	if len(s.claim.Agent().GetAllowedCommands()) == 0 {
		return reply{ServerToAgent: out}, nil
	}
	// Clients ignore the rest of a message that has a command, so a job waits for a message of its own.
	if proto.Size(out) > proto.Size(s.acknowledgement()) {
		return reply{ServerToAgent: out, more: true}, nil
	}
	return s.addNextJob(ctx, r, out)
}

func (s *session) processed(ctx context.Context, m *protobufs.AgentToServer) error {
	if m.GetSequenceNum() == 0 && !isStart(m) {
		return nil
	}
	return s.claim.Processed(ctx, m.GetSequenceNum())
}
