package agentconn

import (
	"slices"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/jobs/engine"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
	"github.com/yakgate/yakgate/signing/frames"
)

const (
	// farewell is how long an agent has to read its Goodbye before it is cut off.
	farewell = 500 * time.Millisecond
	// busyBytes in the outbox hold back new requests.
	busyBytes = SendQueueBytes / 8
	// messageOverhead makes small messages count towards the outbox's limit.
	messageOverhead = 1024
)

// session is one agent's stream. At rest it has no goroutine but the reader's: the
// writer and the handler run only while they have work.
type session struct {
	gateway *Server
	peer    *peer
	wire    wire
	// These are set before the welcome, and fixed from then on.
	signer frames.Session
	claim  *fleet.Claim
	link   *engine.Link
	// trust is the bundle that the agent was welcomed with.
	trust *agentv1.TrustBundle

	workers sync.WaitGroup
	// ended is closed when the session takes no more messages, in or out.
	ended chan struct{}

	mu sync.Mutex // guards what follows
	// room is signalled when the inbox shrinks, or the session ends.
	room sync.Cond
	// welcomed lets messages out. Before it only a Goodbye can go.
	welcomed, over bool
	cut            *time.Timer
	movedAt        time.Time

	outbox        []outgoing
	outBytes      int
	writing, held bool // held: somebody was told that it is Busy

	pendingAck pendingAck

	inbox           []engine.Report
	inBytes         int
	handling, woken bool
}

type outgoing struct {
	kind    agentv1.EventType
	message frames.Message
	traceID string
	bytes   int
}

func newSession(g *Server, p *peer, w wire, identity signing.Identity) *session {
	s := &session{gateway: g, peer: p, wire: w, signer: frames.Session{Agent: identity}, ended: make(chan struct{})}
	s.room.L = &s.mu
	return s
}

func (s *session) welcome(trust *agentv1.TrustBundle, w *agentv1.Welcome) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.over {
		s.signer.Nonce = slices.Concat(s.signer.Nonce, frames.NewNonce())
		s.trust, s.welcomed = trust, true
		// Another caller's commit may have queued a request already.
		s.outbox = slices.Insert(s.outbox, 0, outgoing{kind: agentv1.EventType_WELCOME, message: w})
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
		// The events of a job that the store did not have are acknowledged too. An agent
		// that heard so after this request would take them for stored, and not repeat them.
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
	o := outgoing{kind, m, traceID, proto.Size(m) + messageOverhead}
	if s.outBytes += o.bytes; s.outBytes > SendQueueBytes {
		s.endLocked(fault.Retry(fault.LimitExceeded, "the agent has left %d bytes unread", SendQueueBytes))
		return
	}
	if kind == agentv1.EventType_HEARTBEAT_REPLY && len(s.outbox) > 0 && s.outbox[0].kind != agentv1.EventType_WELCOME {
		s.outbox = slices.Insert(s.outbox, 0, o)
	} else {
		s.outbox = append(s.outbox, o)
	}
	if s.welcomed {
		s.startWriter()
	}
}

// Busy reports whether the agent is far behind with its reading.
func (s *session) Busy() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.held = s.held || s.outBytes > busyBytes
	return s.held
}

func (s *session) startWriter() {
	if !s.writing {
		s.writing = true
		s.start(s.write)
	}
}

func (s *session) start(worker func()) {
	s.workers.Add(1)
	s.gateway.crew.run(func() {
		defer s.workers.Done()
		worker()
	})
}

func (s *session) write() {
	for {
		s.mu.Lock()
		if len(s.outbox) == 0 {
			s.outbox, s.writing = nil, false
			if s.held {
				s.held = false
				s.wakeLocked()
			}
			s.mu.Unlock()
			return
		}
		o, nonce := s.outbox[0], s.signer.Nonce
		s.outbox[0], s.outbox, s.outBytes = outgoing{}, s.outbox[1:], s.outBytes-o.bytes
		s.mu.Unlock()

		key := s.gateway.Keys.CommandKey()
		if o.kind != agentv1.EventType_GOODBYE && !s.trusts(signing.PublicKey(key)) {
			s.end(fault.Retry(fault.Unavailable, "the gateway's keys have been rotated; connect again for the new trust bundle"))
			continue
		}
		signer := frames.Session{Agent: s.signer.Agent, Nonce: nonce}
		frame, err := signer.Sign(key, o.kind, o.message, o.traceID, time.Now())
		if err == nil {
			err = s.wire.Send(frame)
		}
		if err != nil {
			s.end(nil)
		}
	}
}

func (s *session) trusts(key []byte) bool {
	return slices.ContainsFunc(s.trust.GetCommandKeys(), func(k []byte) bool { return string(k) == string(key) })
}

// move asks the agent to connect elsewhere, unless it was asked lately. It reports
// whether it asked.
func (s *session) move(reason string) bool {
	s.mu.Lock()
	ask := s.welcomed && time.Since(s.movedAt) >= s.gateway.Presence.Heartbeat()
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

// refuse is end for a fault of the peer's, which the operator may want to see.
func (s *session) refuse(err error) {
	s.end(s.gateway.complain("a connection of agent "+s.signer.Agent.AgentID, s.peer, err))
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
	s.over, s.outbox, s.outBytes = true, nil, 0
	close(s.ended)
	s.room.Broadcast()
	var wait time.Duration
	if e := fault.From(reason); e != nil {
		wait = farewell
		s.outbox = []outgoing{{kind: agentv1.EventType_GOODBYE, message: &agentv1.Goodbye{Error: e.Proto(), RetryAfter: durationpb.New(e.RetryAfter())}}}
		s.startWriter()
	}
	s.cut = time.AfterFunc(wait, func() { _ = s.peer.Close() })
}

// finish lets go of everything, once the reader has stopped.
func (s *session) finish() {
	s.end(nil)
	if s.claim != nil {
		s.claim.Close()
	}
	s.workers.Wait()
	if s.link != nil {
		s.link.Detach()
	}
	s.cut.Stop()
	_ = s.peer.Close()
}
