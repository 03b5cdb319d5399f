package agentconn

import (
	"time"

	"github.com/yakgate/yakgate/internal/base/wirelimit"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// An EventAck only lets the agent drop events that it has sent, so it is not urgent. It waits
// for ackDelay, so that later acknowledgements share its signature. It goes at once when the
// agent has ackBytes unacknowledged. Every frame has over 200 bytes, so that also happens before
// the agent reaches its limit on the number of events.
const (
	ackDelay = 500 * time.Millisecond
	ackBytes = wirelimit.UnackedBytes / 8
)

// pendingAck is the acknowledgement that has not been sent yet. The session's lock guards it.
type pendingAck struct {
	ack   *agentv1.EventAck
	timer *time.Timer
	// bytes is what the agent has reported since the last EventAck went out.
	bytes int
}

func (s *session) acknowledgeLocked(ack *agentv1.EventAck) {
	p := &s.pendingAck
	if p.ack == nil {
		p.ack = ack
		p.timer = time.AfterFunc(ackDelay, func() {
			s.mu.Lock()
			defer s.mu.Unlock()
			s.sendAckLocked()
		})
	} else {
		for id, seq := range ack.GetThrough() {
			p.ack.Through[id] = max(p.ack.GetThrough()[id], seq)
		}
	}
	if p.bytes >= ackBytes {
		s.sendAckLocked()
	}
}

func (s *session) sendAckLocked() {
	p := s.pendingAck
	if p.ack == nil {
		return
	}
	p.timer.Stop()
	s.pendingAck = pendingAck{bytes: s.inBytes} // The inbox is not stored yet, so it is not acknowledged.
	s.queueLocked(agentv1.EventType_EVENT_ACK, p.ack, "")
}
