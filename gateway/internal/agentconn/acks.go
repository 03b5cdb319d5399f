package agentconn

import (
	"time"

	"github.com/yakgate/yakgate/internal/base/wirelimit"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// An EventAck only lets an agent forget, so it waits a little for others to share
// its signature. It does not wait once the agent has used much of its window: every
// frame is over 200 bytes, so that holds for the window's count of events too.
const (
	ackDelay = 500 * time.Millisecond
	ackBytes = wirelimit.UnackedBytes / 8
)

// pendingAck is what the agent has yet to be told is stored. The session's lock guards it.
type pendingAck struct {
	ack   *agentv1.EventAck
	timer *time.Timer
	// bytes is what the agent has reported since the last EventAck went out.
	bytes int
}

func (s *session) acknowledgeLocked(ack *agentv1.EventAck) {
	p := &s.pendingAck
	if p.ack == nil {
		p.ack, p.timer = ack, time.AfterFunc(ackDelay, func() {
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
	s.pendingAck = pendingAck{bytes: s.inBytes} // which may not be stored yet
	s.queueLocked(agentv1.EventType_EVENT_ACK, p.ack, "")
}
