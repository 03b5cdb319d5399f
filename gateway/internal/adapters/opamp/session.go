package opamp

import (
	"context"
	"errors"
	"time"

	"github.com/open-telemetry/opamp-go/protobufs"
	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/gateway/internal/adapters/opamp/wire"
	"github.com/yakgate/yakgate/internal/audit"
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
	who     credential
	id      fleet.Server
	claim   *fleet.Claim
	watches []func()
	// unsure says that earlier offers may not have arrived, and started that the
	// agent's process is new. Both last until offers are next made.
	unsure, started bool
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
	return &session{Server: s, peer: p, uid: uid, socket: k, unsure: k != nil}
}

func (s *session) acknowledgement() *protobufs.ServerToAgent {
	return &protobufs.ServerToAgent{InstanceUid: s.uid.Bytes(), Capabilities: serverCapabilities}
}

// receive stores what a message says, and answers it.
func (s *session) receive(ctx context.Context, m *protobufs.AgentToServer) (reply, error) {
	out := s.acknowledgement()
	out.InstanceUid = m.GetInstanceUid()
	if m.GetFlags()&wantsUID != 0 && !s.assigned(s.uid) {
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
	if errors.Is(err, errTaken) {
		return s.reassignDuplicate(ctx, out)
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
	r, err := s.update(ctx, s.id, func(_ *store.Txn, r *record) error { return r.admits(s.who) })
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
	out.AgentIdentification = &protobufs.AgentIdentification{NewInstanceUid: s.newUID(s.uid.ULID).Bytes()}
	out.Flags = reportFullState
	return reply{ServerToAgent: out}
}

func (s *session) reassignDuplicate(ctx context.Context, out *protobufs.ServerToAgent) (reply, error) {
	if s.who.anonymous() { // strangers do not get to fill the log
		return s.reassign(out), nil
	}
	return s.reassign(out), store.Update(ctx, s.Store, s.id.Partition(), func(tx *store.Txn) error {
		logEvent(tx, s.id, audit.AgentDuplicated, audit.ByGateway, map[string]string{
			"instance_id": s.uid.String(), "remote_address": s.peer.remote, "token_id": s.who.token.GetId(),
		})
		return nil
	})
}

// identify checks the peer's credentials, which may have been revoked since its
// last message, and leaves the session with a current claim.
func (s *session) identify(ctx context.Context, m *protobufs.AgentToServer) error {
	who, err := s.authenticate(ctx, s.peer)
	if err != nil {
		return err
	}
	who, id, err := s.narrow(who, s.uid)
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
	r, err := s.read(ctx, id)
	switch {
	case err != nil:
	case r.found:
		err = r.admits(who)
	default:
		err = s.bind(ctx, who)
	}
	if err != nil {
		return err
	}
	if s.isLive(ctx, id) {
		return errTaken
	}
	if !r.GetAdmitted() {
		err = s.config.Fleet.RegisterExternal(ctx, id, fleet.ExternalAgent{
			Protocol: fleet.OpAMP, Labels: who.token.GetLabels(), TokenID: who.token.GetId(),
			Unauthenticated: who.anonymous(), AwaitsApproval: who.anonymous(), Description: s.describe(&record{state: m}),
		})
		if err != nil {
			return err
		}
	}
	return s.visit(ctx)
}

func (s *session) visit(ctx context.Context) (err error) {
	visit := fleet.ExternalConnection{Server: s.id, Transport: "http", Remote: s.peer.remote, Authenticated: !s.who.anonymous()}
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
	s.started = s.started || isStart(m)
	s.unsure = s.unsure || gap || isStart(m)
	var twin bool
	r, err := s.update(ctx, s.id, func(tx *store.Txn, r *record) error {
		serial := string(r.GetSerial())
		if err := r.admits(s.who); err != nil {
			return err
		}
		s.unsure = s.unsure || r.GetIncomplete()
		r.Admitted, s.tookCertificate = true, s.tookCertificate || serial != string(r.GetSerial())
		if twin = r.betraysTwin(sequence, s.claim.NextSequence(), s.interval(r), time.Now()); twin {
			return nil
		}
		if err := r.merge(m); err != nil {
			return err
		}
		// Much of what a pending agent says is not kept, so it is asked again later.
		r.Incomplete = pending || gap || r.state.GetAgentDescription() == nil || r.GetIncomplete() && m.GetAgentDescription() == nil
		if out.Flags = 0; gap || r.state.GetAgentDescription() == nil {
			out.Flags = reportFullState
		}
		if err := r.noteRequest(m.GetConnectionSettingsRequest()); err != nil || pending {
			return err
		}
		if s.keepComponents(tx, r, m.GetAvailableComponents()) {
			out.Flags |= reportComponents
		}
		return s.keepCustomMessage(ctx, tx, m.GetCustomMessage())
	})
	if twin && err == nil {
		err = errTaken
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
