package agent

import (
	"sync"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing/frames"
)

// read handles the gateway's frames until the connection fails or falls silent.
func (s *session) read() error {
	// A large frame on a slow link does not count as silence, but HTTP/2's control frames do. So the timer restarts
	// only if at least progressBytes have arrived.
	const progressBytes = 16 << 10
	timeout := silentIntervals * s.interval
	var mu sync.Mutex // guards silence and counted
	var silence *time.Timer
	var counted int64
	restartTimer := func() {
		counted = s.stream.Received()
		silence.Reset(timeout)
	}
	mu.Lock()
	silence = time.AfterFunc(timeout, func() {
		mu.Lock()
		defer mu.Unlock()
		if s.stream.Received()-counted >= progressBytes {
			restartTimer()
			return
		}
		s.fail(fault.Retry(fault.Unavailable, "the gateway has been silent for %s", timeout))
	})
	mu.Unlock()
	defer silence.Stop()
	for {
		mu.Lock()
		restartTimer()
		mu.Unlock()
		f, err := s.stream.Recv()
		silence.Stop()
		if err == nil {
			err = s.handle(f)
		}
		if err != nil {
			return err
		}
	}
}

func (s *session) verify(f *agentv1.Frame, into frames.Message) error {
	if err := s.signer.Verify(f, into, s.agent.config.Now(), s.agent.commandKeys()...); err != nil {
		return refusedFrame(err)
	}
	return nil
}

func (s *session) handle(f *agentv1.Frame) error {
	jobs := s.agent.runner
	var refused, failed error
	switch f.GetType() {
	case agentv1.EventType_COMMAND_REQUEST:
		refused = verifyThen(s, f, func(m *agentv1.CommandRequest) {
			// During Prove the request is ignored. The gateway sends it again on the next connection.
			if s.agent.heartbeatAnswered == nil {
				jobs.Request(s.signer.Agent, m)
				failed = jobs.Backlog()
			}
		})
	case agentv1.EventType_HEARTBEAT_REPLY:
		refused = verifyThen(s, f, func(*agentv1.HeartbeatReply) { s.agent.heartbeatAnswered.Notify() })
	case agentv1.EventType_START_DECISION:
		refused = verifyThen(s, f, jobs.Decide)
	case agentv1.EventType_COMMAND_CANCEL:
		refused = verifyThen(s, f, jobs.Cancel)
	case agentv1.EventType_EVENT_ACK:
		refused = verifyThen(s, f, jobs.Acknowledge)
	case agentv1.EventType_JOURNAL_INQUIRY:
		refused = verifyThen(s, f, func(m *agentv1.JournalInquiry) {
			failed = jobs.Inquire(s.signer.Agent, m)
			if failed == nil {
				failed = jobs.Backlog()
			}
		})
	case agentv1.EventType_MOVE:
		refused = verifyThen(s, f, func(m *agentv1.Move) {
			s.agent.config.Logger.Info("the gateway asks the agent to connect again", "reason", m.GetReason())
			s.move.Notify()
		})
	case agentv1.EventType_GOODBYE:
		refused = verifyThen(s, f, func(m *agentv1.Goodbye) { failed = goodbyeError(m) })
	default:
		// Verify and ignore a frame of an unknown type. It is decoded as a HeartbeatReply, which has only an
		// envelope.
		refused = s.verify(f, new(agentv1.HeartbeatReply))
	}
	if refused != nil {
		return refused
	}
	return failed
}

// refusedFrame is the error that ends a connection after a bad frame. It is retryable, because the next connection
// may work.
func refusedFrame(err error) error {
	e := fault.From(err)
	e.Message = "refused a frame from the gateway: " + e.Message
	e.Retryable = true
	return e
}

func goodbyeError(g *agentv1.Goodbye) error {
	e := fault.FromProto(g.GetError())
	if wait := g.GetRetryAfter().AsDuration(); wait > 0 {
		retryable := e.Retryable
		e = e.After(wait)
		e.Retryable = retryable
	}
	return e
}

// verifyThen verifies and decodes a frame as an M, and calls act only if that succeeds.
func verifyThen[M any, P interface {
	*M
	frames.Message
}](s *session, f *agentv1.Frame, act func(P)) error {
	m := P(new(M))
	if err := s.verify(f, m); err != nil {
		return err
	}
	act(m)
	return nil
}
