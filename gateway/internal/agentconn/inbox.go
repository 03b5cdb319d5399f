package agentconn

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/coder/websocket"
	"golang.org/x/time/rate"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/jobs/engine"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing/frames"
)

const (
	// The inbox holds all that an agent within its limits can have in flight, with
	// its unnumbered acknowledgements. The reader of any other waits for room.
	inboxReports = 2*wirelimit.UnackedEvents + 4*engine.Lanes
	inboxBytes   = wirelimit.UnackedBytes + wirelimit.OutcomeBytes + wirelimit.HostBytes
	// reportsPerCommit bounds one commit.
	reportsPerCommit = 128
	// startedDelay is how long word that a command runs may wait to share a commit
	// with its result. The agent needs no answer to it.
	startedDelay = 20 * time.Millisecond
	// envelopeBytes is room for what surrounds a message's payload.
	envelopeBytes = 64 << 10
)

// blank returns an empty message for a frame's type, and the most bytes that it may
// have. An unknown type gets one with only an envelope, to be verified and skipped.
func blank(kind agentv1.EventType) (m frames.Message, most int, known bool) {
	switch kind {
	case agentv1.EventType_AGENT_HEARTBEAT:
		return new(agentv1.AgentHeartbeat), 2 * envelopeBytes, true
	case agentv1.EventType_AGENT_STATE_CHANGED:
		return new(agentv1.AgentStateChanged), wirelimit.HostBytes + envelopeBytes, true
	case agentv1.EventType_COMMAND_ACK:
		return new(agentv1.CommandAck), envelopeBytes, true
	case agentv1.EventType_START_REQUEST:
		return new(agentv1.StartRequest), envelopeBytes, true
	case agentv1.EventType_JOURNAL_ANSWER:
		return new(agentv1.JournalAnswer), envelopeBytes, true
	case agentv1.EventType_COMMAND_PROGRESS:
		return new(agentv1.CommandProgress), envelopeBytes, true
	case agentv1.EventType_COMMAND_LOG:
		return new(agentv1.CommandLog), wirelimit.OutputChunkBytes + envelopeBytes, true
	case agentv1.EventType_COMMAND_RESULT:
		return new(agentv1.CommandResult), wirelimit.OutcomeBytes + envelopeBytes, true
	case agentv1.EventType_COMMAND_ERROR:
		return new(agentv1.CommandError), wirelimit.OutcomeBytes + envelopeBytes, true
	}
	return new(agentv1.HeartbeatReply), wirelimit.FrameBytes, false
}

// read takes frames until the connection closes. After the session has ended it
// discards them, so that the agent can read its Goodbye and hang up first.
func (s *session) read() {
	pace := rate.NewLimiter(FramesPerSecond, FramesPerSecond)
	for {
		frame, err := s.wire.Recv()
		if err != nil {
			if reason := unreadable(err); reason != nil {
				s.refuse(reason)
				time.Sleep(farewell) // for that, or the transport's own word, to get out
			}
			return
		}
		if wait := pace.Reserve().Delay(); wait > 0 {
			time.Sleep(wait)
		}
		select {
		case <-s.ended:
		default:
			if err := s.takeLightly(frame); err != nil {
				s.refuse(err)
			}
		}
	}
}

// unreadable is the refusal for what a transport would not take as a frame, and nil
// for a stream that has merely ended.
func unreadable(err error) error {
	switch {
	case errors.Is(err, errNoFrame):
		return err
	case errors.Is(err, websocket.ErrMessageTooBig) || status.Code(err) == codes.ResourceExhausted:
		return fault.New(fault.LimitExceeded, "a frame is larger than %d bytes", wirelimit.FrameBytes)
	}
	return nil
}

// takeLightly has the crew take a heartbeat. Checking a signature would double the
// reader's stack, and an idle agent's reader would then keep that for good.
func (s *session) takeLightly(frame *agentv1.Frame) error {
	if frame.GetType() != agentv1.EventType_AGENT_HEARTBEAT {
		return s.take(frame)
	}
	taken := make(chan error, 1)
	s.start(func() { taken <- s.take(frame) })
	return <-taken
}

func (s *session) take(frame *agentv1.Frame) error {
	m, most, known := blank(frame.GetType())
	if size := len(frame.GetMessage()); size > most {
		return fault.New(fault.LimitExceeded, "the %s frame has %d bytes, and the limit is %d", frame.GetType(), size, most)
	}
	if err := s.signer.Verify(frame, m, time.Now(), s.signer.Agent.Key); err != nil {
		return err
	}
	if frame.GetType() == agentv1.EventType_AGENT_HELLO {
		return fault.New(fault.InvalidArgs, "a connection has only one hello")
	}
	if heartbeat, ok := m.(*agentv1.AgentHeartbeat); ok {
		s.Send(agentv1.EventType_HEARTBEAT_REPLY, new(agentv1.HeartbeatReply), "")
		return s.claim.Heartbeat(heartbeat)
	}
	if !known {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for !s.over && (len(s.inbox) >= inboxReports || s.inBytes >= inboxBytes) {
		s.room.Wait()
	}
	s.inbox, s.inBytes = append(s.inbox, engine.Report{Message: m, Frame: frame}), s.inBytes+len(frame.GetMessage())
	s.pendingAck.bytes += len(frame.GetMessage())
	if ack, ok := m.(*agentv1.CommandAck); ok && ack.GetStarted() && len(s.inbox) == 1 {
		time.AfterFunc(startedDelay, s.wakeIfBehind)
	} else {
		s.wakeLocked()
	}
	return nil
}

func (s *session) wakeIfBehind() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.inbox) > 0 && !s.handling {
		s.wakeLocked()
	}
}

// Wake has the server's jobs looked at.
func (s *session) Wake() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.wakeLocked()
}

func (s *session) wakeLocked() {
	if s.woken = true; s.welcomed && !s.handling && !s.over {
		s.handling = true
		s.start(s.handle)
	}
}

// handle stores the inbox. What arrives during one commit shares the next. While
// the store is away it keeps trying, and the stream stays up.
func (s *session) handle() {
	const firstPause, longestPause = 50 * time.Millisecond, time.Second
	for pause := firstPause; ; {
		s.mu.Lock()
		if len(s.inbox) == 0 && (!s.woken || s.over) {
			s.inbox, s.handling = nil, false
			s.mu.Unlock()
			return
		}
		reports := s.inbox[:min(len(s.inbox), reportsPerCommit)]
		s.woken = false
		s.mu.Unlock()

		done, err := s.store(reports)
		if fault.Is(err, fault.Unavailable) || fault.Is(err, fault.Timeout) {
			select {
			case <-s.ended:
			case <-time.After(pause):
				pause = min(2*pause, longestPause)
				s.Wake()
				continue
			}
		}
		s.mu.Lock()
		if err != nil {
			s.endLocked(err)
			done = len(s.inbox)
		}
		for _, r := range s.inbox[:done] {
			s.inBytes -= len(r.Frame.GetMessage())
		}
		s.inbox, pause = slices.Delete(s.inbox, 0, done), firstPause
		s.room.Broadcast()
		s.mu.Unlock()
	}
}

// store stores the first of some reports, and says how many. News of the host keeps
// its place among them, so a job's result is never seen before what it changed.
func (s *session) store(reports []engine.Report) (done int, err error) {
	ctx := context.Background() // the store bounds its own calls
	isHost := func(r engine.Report) bool { return r.Frame.GetType() == agentv1.EventType_AGENT_STATE_CHANGED }
	switch i := slices.IndexFunc(reports, isHost); {
	case i == 0:
		s.Wake() // for whatever woke this round
		return 1, s.claim.SetHost(ctx, reports[0].Message.(*agentv1.AgentStateChanged))
	case i > 0:
		reports = reports[:i]
	}
	return len(reports), s.link.Handle(ctx, reports)
}
