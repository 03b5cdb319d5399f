package frames

import (
	"bytes"
	"crypto"
	"crypto/rand"
	"time"

	"github.com/google/uuid"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
)

// NonceBytes is the size of each end's half of a connection's nonce.
const NonceBytes = 16

// NewNonce returns one end's half of a nonce.
func NewNonce() []byte {
	nonce := make([]byte, NonceBytes)
	_, _ = rand.Read(nonce) // never fails
	return nonce
}

// Session signs and verifies the frames of one connection, at either end. Sign is safe for concurrent use. Only the
// connection's one reader may call Verify.
type Session struct {
	// Agent is the connection's agent, from its certificate.
	Agent signing.Identity
	// Nonce must be in every envelope. It may change only during the handshake.
	Nonce []byte

	// order lists the remembered messages in the order of their arrival, and seen holds their IDs. floor is the
	// latest timestamp of a forgotten message. A message that is no newer could be a replay, so it is refused.
	seen  map[uuid.UUID]struct{}
	order []seenMessage
	floor int64
}

type seenMessage struct {
	id   uuid.UUID
	sent int64
}

// Sign signs a message under a fresh envelope.
func (s *Session) Sign(key crypto.Signer, t agentv1.EventType, m Message, traceID string, now time.Time) (*agentv1.Frame, error) {
	return Sign(key, t, &agentv1.Envelope{
		MessageId: uuid.NewString(), Timestamp: Timestamp(now), TraceId: traceID, Nonce: s.Nonce,
		TenantId: s.Agent.TenantID, ServerId: s.Agent.ServerID, AgentId: s.Agent.AgentID,
	}, m)
}

// Verify verifies a frame against the peer's keys and decodes it. It refuses one
// that is about another agent, from another connection, too old, or a repeat.
func (s *Session) Verify(f *agentv1.Frame, into Message, now time.Time, keys ...[]byte) error {
	if err := Verify(f, into, keys...); err != nil {
		return err
	}
	e := into.GetEnvelope()
	if e.GetTenantId() != s.Agent.TenantID || e.GetServerId() != s.Agent.ServerID || e.GetAgentId() != s.Agent.AgentID {
		return fault.New(fault.Unauthorized, "the envelope names another tenant, server or agent than the certificate of %s", s.Agent.AgentID)
	}
	if !bytes.Equal(e.GetNonce(), s.Nonce) {
		return fault.New(fault.ReplayDetected, "the %s frame was signed for another connection", f.GetType())
	}
	sent, err := CheckTimestamp(e.GetTimestamp(), now)
	if err != nil {
		return err
	}
	id, err := uuid.Parse(e.GetMessageId())
	if err != nil {
		return fault.Field("message_id", "%.40q is not a UUID", e.GetMessageId())
	}
	if _, repeat := s.seen[id]; repeat || sent.UnixNano() <= s.floor {
		return fault.New(fault.ReplayDetected, "message %s has been received before", id)
	}
	s.remember(seenMessage{id, sent.UnixNano()}, now)
	return nil
}

func (s *Session) remember(m seenMessage, now time.Time) {
	stale := now.Add(-wirelimit.ClockSkew).UnixNano()
	for len(s.order) > 0 && (s.order[0].sent < stale || len(s.order) >= MessagesInWindow) {
		s.floor = max(s.floor, s.order[0].sent)
		delete(s.seen, s.order[0].id)
		s.order = s.order[1:]
	}
	if s.seen == nil {
		s.seen = map[uuid.UUID]struct{}{}
	}
	s.seen[m.id] = struct{}{}
	s.order = append(s.order, m)
}
