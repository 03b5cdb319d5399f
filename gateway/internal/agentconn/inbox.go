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

	"github.com/yakgate/yakgate/internal/base/backoff"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/framecost"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/jobs/engine"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

const (
	// The inbox has room for all that an agent within its limits can have in flight, including
	// its CommandAcks. If an agent sends more, its reader waits.
	inboxReports = 2*wirelimit.UnackedEvents + 4*engine.Lanes
	inboxBytes   = wirelimit.UnackedBytes + wirelimit.OutcomeBytes + wirelimit.HostBytes
	// reportsPerCommit bounds one commit.
	reportsPerCommit = 128
	// startedDelay is how long the report that a command has started may wait, so that it can
	// share a commit with the result. The agent needs no answer to that report.
	startedDelay = 20 * time.Millisecond
)

// read takes frames until the connection closes. After the session has ended it
// discards them, so that the agent can read its Goodbye and hang up first.
func (s *session) read() {
	limit := rate.NewLimiter(FramesPerSecond, FramesPerSecond)
	pacer := framecost.Pacer[agentv1.EventType]{}
	for {
		frame, err := s.wire.Recv()
		if err != nil {
			if reason := unreadable(err); reason != nil {
				s.refuse(reason)
				time.Sleep(goodbyeGrace) // This lets the Goodbye, or the transport's own error, reach the agent.
			}
			return
		}
		if wait := limit.Reserve().Delay(); wait > 0 {
			time.Sleep(wait)
		}
		kind, row := rowOf(frame)
		pacer.Wait(kind, row.Cost, s.ended)
		select {
		case <-s.ended:
		default:
			if err := s.takeOnSmallStack(frame); err != nil {
				s.refuse(err)
			}
		}
	}
}

// unreadable returns the error to send when the transport received something that is not a
// valid frame. It returns nil if the stream has merely ended.
func unreadable(err error) error {
	switch {
	case errors.Is(err, errNoFrame) || status.Code(err) == codes.InvalidArgument:
		return errNoFrame
	case errors.Is(err, websocket.ErrMessageTooBig) || status.Code(err) == codes.ResourceExhausted:
		return fault.New(fault.LimitExceeded, "a frame is larger than %d bytes", wirelimit.FrameBytes)
	}
	return nil
}

// takeOnSmallStack is take, but it handles a heartbeat on another goroutine. Verifying a signature
// would double the reader's stack, and an idle agent would hold that memory for good.
func (s *session) takeOnSmallStack(frame *agentv1.Frame) error {
	if frame.GetType() != agentv1.EventType_AGENT_HEARTBEAT {
		return s.take(frame)
	}
	taken := make(chan error, 1)
	s.workers.Go(func() { taken <- s.take(frame) })
	return <-taken
}

func (s *session) take(frame *agentv1.Frame) error {
	_, row := rowOf(frame)
	if err := checkSize(frame, row.Cost); err != nil {
		return err
	}
	m := row.empty()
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
	if row.Payer == framecost.Connection {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.outbox.noteAnswer(m)
	if s.outbox.requestFits() {
		s.startWriter()
	}
	for !s.over && (len(s.inbox) >= inboxReports || s.inBytes >= inboxBytes) {
		s.room.Wait()
	}
	s.inbox = append(s.inbox, engine.Report{Message: m, Frame: frame})
	s.inBytes += len(frame.GetMessage())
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

// Wake makes the handler look for jobs to dispatch.
func (s *session) Wake() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.wakeLocked()
}

func (s *session) wakeLocked() {
	s.woken = true
	if s.welcomed && !s.handling && !s.over {
		s.handling = true
		s.workers.Go(s.handle)
	}
}

// handle stores the inbox. Reports that arrive during one commit share the next. While the
// store is unreachable, handle keeps trying and the stream stays up.
func (s *session) handle() {
	retry := backoff.Policy{First: 50 * time.Millisecond, Max: time.Second}
	for failures := 0; ; {
		s.mu.Lock()
		if len(s.inbox) == 0 && (!s.woken || s.over) {
			s.inbox = nil
			s.handling = false
			s.mu.Unlock()
			return
		}
		reports := s.inbox[:min(len(s.inbox), reportsPerCommit)]
		s.woken = false
		s.mu.Unlock()

		done, err := s.store(reports)
		if fault.Is(err, fault.Unavailable) || fault.Is(err, fault.Timeout) {
			failures++
			select {
			case <-s.ended:
			case <-time.After(retry.Delay(failures)):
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
		s.inbox = slices.Delete(s.inbox, 0, done)
		failures = 0
		s.room.Broadcast()
		s.mu.Unlock()
	}
}

// store stores one or more of the leading reports, and returns how many. A report on the host
// is stored in order with the rest, so a job's result is never visible before what it changed.
func (s *session) store(reports []engine.Report) (done int, err error) {
	ctx := store.WithShare(context.Background(), store.ProgressShare) // the store bounds its own calls
	if len(reports) > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, fromAgent[reports[0].Frame.GetType()].Time)
		defer cancel()
	}
	isHost := func(r engine.Report) bool { return fromAgent[r.Frame.GetType()].Payer == framecost.Agent }
	switch i := slices.IndexFunc(reports, isHost); {
	case i == 0:
		s.Wake() // SetHost dispatches nothing, so the wake-up of this round is still owed.
		err := s.claim.SetHost(ctx, reports[0].Message.(*agentv1.AgentStateChanged))
		if errors.Is(err, store.ErrFull) {
			s.link.SendCancels(ctx)
		}
		return 1, err
	case i > 0:
		reports = reports[:i]
	}
	// A full store must still take the results that fit, so that jobs can end.
	if err := s.noteServiceJobs(ctx, reports); err != nil && !errors.Is(err, store.ErrFull) {
		return 0, err
	}
	if err := s.link.Handle(ctx, reports); err != nil {
		return 0, err
	}
	return len(reports), s.pause(s.link.Pause())
}

var errEnded = errors.New("the session has ended")

// pause slows down an agent that is over its budget. If the session ends meanwhile, the error drops
// the rest of the inbox. Those reports were not acknowledged, so the agent sends them again.
func (s *session) pause(d time.Duration) error {
	if d == 0 {
		return nil
	}
	select {
	case <-time.After(d):
		return nil
	case <-s.ended:
		return errEnded
	}
}
