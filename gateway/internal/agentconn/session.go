package agentconn

import (
	"slices"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/framecost"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/jobs/engine"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
	"github.com/yakgate/yakgate/signing/frames"
)

const (
	// goodbyeGrace is how long an agent has to read its Goodbye before the connection is closed.
	goodbyeGrace = 500 * time.Millisecond
	// busyBytes is the size of the outbox past which new requests are left in the store.
	busyBytes = SendQueueBytes / 8
	// messageOverhead makes small messages count towards the outbox's limit.
	messageOverhead = 1024
)

// session is one agent's stream. While it is idle, the reader is its only goroutine.
// The writer and the handler run only while they have work.
type session struct {
	server *Server
	peer   *peer
	wire   wire
	// These are set before the welcome, and fixed from then on.
	signer frames.Session
	claim  *fleet.Claim
	link   *engine.Link
	// trust is the bundle that the agent was welcomed with.
	trust *agentv1.TrustBundle

	// sendPacer belongs to the writer.
	sendPacer framecost.Pacer[agentv1.EventType]

	workers sync.WaitGroup
	// ended is closed when the session takes no more messages, in or out.
	ended chan struct{}

	mu sync.Mutex // guards the fields below
	// room is signalled when the inbox shrinks, or the session ends.
	room sync.Cond
	// Until welcomed is set, only a Goodbye is sent. over is set when the session ends.
	welcomed, over bool
	closeTimer     *time.Timer
	movedAt        time.Time

	outbox        outbox
	writing, held bool // held means that Busy has returned true, so a wake-up is owed

	pendingAck pendingAck

	inbox           []engine.Report
	inBytes         int
	handling, woken bool
}

func newSession(g *Server, p *peer, w wire, identity signing.Identity) *session {
	s := &session{server: g, peer: p, wire: w, signer: frames.Session{Agent: identity}, ended: make(chan struct{})}
	s.room.L = &s.mu
	s.sendPacer = framecost.Pacer[agentv1.EventType]{}
	return s
}

func (s *session) welcome(trust *agentv1.TrustBundle, w *agentv1.Welcome) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.over {
		s.signer.Nonce = slices.Concat(s.signer.Nonce, frames.NewNonce())
		s.trust = trust
		s.welcomed = true
		// Another caller's commit may have queued a message already.
		s.outbox.control = slices.Insert(s.outbox.control, 0, outgoing{kind: agentv1.EventType_WELCOME, message: w})
		s.startWriter()
	}
}

// Send queues a message for the agent.
func (s *session) Send(kind agentv1.EventType, m frames.Message, traceID string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch m := m.(type) {
	case *agentv1.EventAck:
		s.acknowledgeLocked(m)
		return
	case *agentv1.CommandRequest:
		// Events of a job that the store does not have are acknowledged too, and dropped. If that
		// acknowledgement came after this request, the agent would never send the events again.
		if _, pending := s.pendingAck.ack.GetThrough()[m.GetJobId()]; pending {
			s.sendAckLocked()
		}
	}
	s.queueLocked(kind, m, traceID)
}

func (s *session) queueLocked(kind agentv1.EventType, m frames.Message, traceID string) {
	if s.over {
		return
	}
	s.outbox.push(outgoing{kind, m, traceID, proto.Size(m) + messageOverhead})
	if s.outbox.bytes > SendQueueBytes {
		s.endLocked(fault.Retry(fault.LimitExceeded, "the agent has left %d bytes unread", SendQueueBytes))
		return
	}
	if s.welcomed {
		s.startWriter()
	}
}

// Busy reports whether the agent is far behind with its reading.
func (s *session) Busy() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.held = s.held || s.outbox.bytes > busyBytes
	return s.held
}

func (s *session) startWriter() {
	if !s.writing {
		s.writing = true
		s.workers.Go(s.write)
	}
}

func (s *session) write() {
	for {
		s.mu.Lock()
		o, ok := s.outbox.pop(time.Now())
		if !ok {
			s.writing = false
			if s.held && len(s.outbox.requests) == 0 {
				s.held = false
				s.wakeLocked()
			}
			s.mu.Unlock()
			return
		}
		nonce := s.signer.Nonce
		s.mu.Unlock()
		s.writeFrame(o, nonce)
	}
}

// writeFrame signs and sends one message, within the limits of its type. A failure ends the session.
func (s *session) writeFrame(o outgoing, nonce []byte) {
	cost := toAgent[o.kind]
	s.sendPacer.Wait(o.kind, cost, s.ended)
	key := s.server.Keys.CommandKey()
	if o.kind != agentv1.EventType_GOODBYE && !s.trusts(signing.PublicKey(key)) {
		s.end(fault.Retry(fault.Unavailable,
			"the gateway's keys have been rotated; connect again for the new trust bundle"))
		return
	}
	signer := frames.Session{Agent: s.signer.Agent, Nonce: nonce}
	frame, err := signer.Sign(key, o.kind, o.message, o.traceID, time.Now())
	if err == nil {
		err = checkSize(frame, cost)
	}
	if err != nil {
		s.refuse(fault.Retry(fault.Internal, "the gateway cannot send a frame: %w", err))
		return
	}
	stalled := time.AfterFunc(cost.Time, func() {
		s.refuse(fault.Retry(fault.Timeout, "the agent has left a %s frame unread for %s", o.kind, cost.Time))
	})
	defer stalled.Stop()
	if s.wire.Send(frame) != nil {
		s.end(nil)
	}
}

func (s *session) trusts(key []byte) bool {
	return slices.ContainsFunc(s.trust.GetCommandKeys(), func(k []byte) bool { return string(k) == string(key) })
}

// move asks the agent to connect elsewhere, unless it was asked lately. It reports
// whether it asked.
func (s *session) move(reason string) bool {
	s.mu.Lock()
	ask := s.welcomed && time.Since(s.movedAt) >= s.server.Presence.Heartbeat()
	if ask {
		s.movedAt = time.Now()
	}
	s.mu.Unlock()
	if ask {
		s.Send(agentv1.EventType_MOVE, &agentv1.Move{Reason: reason}, "")
	}
	return ask
}

// behind reports whether the agent has an older bundle than this version.
func (s *session) behind(version uint64) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.welcomed && s.trust.GetVersion() < version
}

// refuse ends the session for an error of the agent's, and logs the error.
func (s *session) refuse(err error) {
	s.end(s.server.logRefusal("a connection of agent "+s.signer.Agent.AgentID, s.peer, err))
}

// end closes the session, with a Goodbye if there is a reason to give. It does not
// block, and may be called again.
func (s *session) end(reason error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.endLocked(reason)
}

func (s *session) endLocked(reason error) {
	if s.over {
		return
	}
	s.over = true
	s.outbox = outbox{}
	close(s.ended)
	s.room.Broadcast()
	var wait time.Duration
	if e := fault.From(reason); e != nil {
		wait = goodbyeGrace
		goodbye := &agentv1.Goodbye{Error: e.Proto(), RetryAfter: durationpb.New(e.RetryAfter())}
		s.outbox.push(outgoing{kind: agentv1.EventType_GOODBYE, message: goodbye})
		s.startWriter()
	}
	s.closeTimer = time.AfterFunc(wait, func() { _ = s.peer.Close() })
}

// finish releases all that the session holds. Call it once the reader has stopped.
func (s *session) finish() {
	s.end(nil)
	if s.claim != nil {
		s.claim.Close()
	}
	s.workers.Wait()
	if s.link != nil {
		s.link.Detach()
	}
	s.closeTimer.Stop()
	_ = s.peer.Close()
}
