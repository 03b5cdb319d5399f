package agent

import (
	"bytes"
	"context"
	"math/rand/v2"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/agent/internal/link"
	"github.com/yakgate/yakgate/agent/internal/runner"
	"github.com/yakgate/yakgate/agent/internal/state"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/notify"
	"github.com/yakgate/yakgate/internal/base/version"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing/frames"
)

const (
	silentIntervals   = 3
	shortestHeartbeat = 10 * time.Millisecond
	// farewell is how long a stopping agent's last frames have to get out.
	farewell = time.Second
)

// session is one welcomed connection, with its one reader and one writer.
type session struct {
	agent    *Agent
	stream   *link.Stream
	signer   frames.Session
	interval time.Duration
	// hostHash is of the description that this gateway has. It is the writer's.
	hostHash string

	move    notify.Signal
	leaving chan struct{}
	// done is closed when the session has failed, and err then says why.
	done    chan struct{}
	err     error
	once    sync.Once
	workers sync.WaitGroup
}

// greet connects to a gateway and checks its welcome. It passes a newer trust
// bundle to adopt, even if the rest of the welcome is refused.
func (a *Agent) greet(ctx context.Context, address string, adopt func(*state.Credentials)) (*session, error) {
	credentials, host, status := a.credentials.Load(), a.host.described.Load(), a.host.status.Load()
	s := &session{
		agent: a, signer: frames.Session{Agent: credentials.Agent, Nonce: frames.NewNonce()}, hostHash: host.hash,
		move: notify.New(), leaving: make(chan struct{}), done: make(chan struct{}),
	}
	hello, err := s.signer.Sign(a.identity.Key, agentv1.EventType_AGENT_HELLO, &agentv1.AgentHello{
		ProtocolVersions: []uint32{frames.ProtocolVersion}, AgentVersion: version.String(), InstanceId: a.instance,
		Host: host.host, CapabilityHash: host.hash, SystemLoad: status.load, ServiceStates: status.services,
	}, "", a.config.Now())
	if err != nil {
		return nil, err
	}
	var first *agentv1.Frame
	if s.stream, first, err = a.dialer.Connect(ctx, address, credentials.TLS(), hello); err != nil {
		return nil, err
	}
	if err := s.readWelcome(first, credentials, adopt); err != nil {
		s.stream.Close()
		return nil, err
	}
	return s, nil
}

func (s *session) readWelcome(f *agentv1.Frame, credentials *state.Credentials, adopt func(*state.Credentials)) error {
	if goodbye := new(agentv1.Goodbye); f.GetType() == agentv1.EventType_GOODBYE && proto.Unmarshal(f.GetMessage(), goodbye) == nil {
		return goodbyeError(goodbye)
	}
	// The bundle and the nonce are read first, because the signature is checked with them.
	welcome := new(agentv1.Welcome)
	if f.GetType() != agentv1.EventType_WELCOME || proto.Unmarshal(f.GetMessage(), welcome) != nil {
		return fault.Retry(fault.InvalidArgs, "the gateway answered the hello with a %s that is not a welcome", f.GetType())
	}
	newest, err := credentials.WithBundle(welcome.GetBundle())
	if err != nil {
		return refusedFrame(err)
	}
	if newest != credentials.Credentials {
		adopt(&state.Credentials{Credentials: newest, Bound: credentials.Bound})
	}
	if err := newest.CheckIssuer(s.stream.Issuer()); err != nil {
		return err
	}
	nonce := welcome.GetEnvelope().GetNonce()
	if len(nonce) != 2*frames.NonceBytes || !bytes.HasPrefix(nonce, s.signer.Nonce) {
		return fault.Retry(fault.ReplayDetected, "the gateway's welcome was signed for another connection")
	}
	s.signer.Nonce = nonce
	if err := s.open(f, welcome); err != nil {
		return err
	}
	if welcome.GetSelectedVersion() != frames.ProtocolVersion {
		return fault.New(fault.UnsupportedVersion, "the gateway chose protocol version %d, which this agent did not offer", welcome.GetSelectedVersion())
	}
	if s.interval = welcome.GetHeartbeatInterval().AsDuration(); s.interval <= 0 {
		return fault.Retry(fault.InvalidArgs, "the gateway's welcome has no heartbeat interval")
	}
	s.interval = min(max(s.interval, shortestHeartbeat), 24*time.Hour)
	return nil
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

// refusedFrame ends a connection. The next may well be sound.
func refusedFrame(err error) error {
	e := fault.From(err)
	e.Message, e.Retryable = "refused a frame from the gateway: "+e.Message, true
	return e
}

func (s *session) open(f *agentv1.Frame, into frames.Message) error {
	if err := s.signer.Verify(f, into, s.agent.config.Now(), s.agent.commandKeys()...); err != nil {
		return refusedFrame(err)
	}
	return nil
}

func (s *session) start() {
	s.agent.runner.Attach()
	s.workers.Go(func() { s.fail(s.read()) })
	s.workers.Go(s.write)
}

func (s *session) fail(err error) {
	s.once.Do(func() {
		s.err = err
		close(s.done)
		s.stream.Close()
	})
}

// stop ends the session at once.
func (s *session) stop() {
	s.fail(context.Canceled)
	s.workers.Wait()
	s.agent.runner.Detach()
}

// leave ends the session after what is ready to be sent.
func (s *session) leave() {
	close(s.leaving)
	select {
	case <-s.done:
	case <-time.After(farewell):
	}
	s.stop()
}

func (s *session) read() error {
	// A large frame on a slow line is not silence, but HTTP/2's own chatter is.
	const trickle = 16 << 10
	patience := silentIntervals * s.interval
	var mu sync.Mutex // guards silence and counted
	var silence *time.Timer
	var counted int64
	listen := func() { counted = s.stream.Received(); silence.Reset(patience) }
	mu.Lock()
	silence = time.AfterFunc(patience, func() {
		mu.Lock()
		defer mu.Unlock()
		if s.stream.Received()-counted >= trickle {
			listen()
			return
		}
		s.fail(fault.Retry(fault.Unavailable, "the gateway has been silent for %s", patience))
	})
	mu.Unlock()
	defer silence.Stop()
	for {
		mu.Lock()
		listen()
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

// on opens a frame as an M, and only then acts on it.
func on[M any, P interface {
	*M
	frames.Message
}](s *session, f *agentv1.Frame, act func(P)) error {
	m := P(new(M))
	if err := s.open(f, m); err != nil {
		return err
	}
	act(m)
	return nil
}

func (s *session) handle(f *agentv1.Frame) error {
	jobs := s.agent.runner
	var refused, failed error
	switch f.GetType() {
	case agentv1.EventType_COMMAND_REQUEST:
		refused = on(s, f, func(m *agentv1.CommandRequest) {
			if s.agent.proved == nil { // else the next connection gets it again
				jobs.Request(s.signer.Agent, m)
				failed = jobs.Backlog()
			}
		})
	case agentv1.EventType_HEARTBEAT_REPLY:
		refused = on(s, f, func(*agentv1.HeartbeatReply) { s.agent.proved.Notify() })
	case agentv1.EventType_START_DECISION:
		refused = on(s, f, jobs.Decide)
	case agentv1.EventType_COMMAND_CANCEL:
		refused = on(s, f, jobs.Cancel)
	case agentv1.EventType_EVENT_ACK:
		refused = on(s, f, jobs.Acknowledge)
	case agentv1.EventType_JOURNAL_INQUIRY:
		refused = on(s, f, func(m *agentv1.JournalInquiry) {
			if failed = jobs.Inquire(s.signer.Agent, m); failed == nil {
				failed = jobs.Backlog()
			}
		})
	case agentv1.EventType_MOVE:
		refused = on(s, f, func(m *agentv1.Move) {
			s.agent.config.Logger.Info("the gateway asks the agent to connect again", "reason", m.GetReason())
			s.move.Notify()
		})
	case agentv1.EventType_GOODBYE:
		refused = on(s, f, func(m *agentv1.Goodbye) { failed = goodbyeError(m) })
	default:
		// All that we can read of an unknown type is its envelope, which is all that a heartbeat's reply has.
		refused = s.open(f, new(agentv1.HeartbeatReply))
	}
	if refused != nil {
		return refused
	}
	return failed
}

// write sends heartbeats first, then the host's changes, then the jobs' messages.
// It only stops when a send fails: the reader learns why, or hears the silence.
func (s *session) write() {
	host, jobs := s.agent.host, s.agent.runner
	// The host is probed a little before each heartbeat, which never waits for it.
	lead := min(s.interval/4, time.Second)
	pulse, probed := time.NewTimer(rand.N(s.interval-lead)), false
	defer pulse.Stop()
	if s.agent.proved != nil { // the host takes no work until a heartbeat is answered
		probed = true
		pulse.Reset(0)
	}
	beat := func() error {
		if probed = !probed; probed {
			host.wanted.Notify()
			pulse.Reset(lead)
			return nil
		}
		pulse.Reset(s.interval - lead)
		status := host.status.Load()
		return s.send(runner.Message{Type: agentv1.EventType_AGENT_HEARTBEAT, Body: &agentv1.AgentHeartbeat{
			AgentVersion: version.String(), CapabilityHash: s.hostHash, SystemLoad: status.load, ServiceStates: status.services,
		}})
	}
	var err error
	for leaving := false; err == nil; {
		select {
		case <-pulse.C:
			err = beat()
			continue
		default:
		}
		// The host is looked at after taking the message, so a change goes ahead of its job's result.
		m, ok := jobs.Next()
		if err = s.reportHost(); err != nil {
			return
		}
		if ok {
			err = s.send(m)
			continue
		}
		if leaving {
			_ = s.stream.CloseSend() // the stream is closed in any case
			return
		}
		select {
		case <-pulse.C:
			err = beat()
		case <-jobs.Wake():
		case <-host.changed:
		case <-s.leaving:
			leaving = true
		case <-s.done:
			return
		}
	}
}

func (s *session) reportHost() error {
	d := s.agent.host.described.Load()
	if d.hash == s.hostHash {
		return nil
	}
	s.hostHash = d.hash
	return s.send(runner.Message{Type: agentv1.EventType_AGENT_STATE_CHANGED, Body: &agentv1.AgentStateChanged{Host: d.host, CapabilityHash: d.hash}})
}

func (s *session) send(m runner.Message) error {
	f, err := s.signer.Sign(s.agent.identity.Key, m.Type, m.Body, m.TraceID, s.agent.config.Now())
	if err == nil && len(f.GetMessage()) > wirelimit.FrameBytes {
		err = fault.Retry(fault.LimitExceeded, "a %s is larger than a frame's %d bytes", m.Type, wirelimit.FrameBytes)
	}
	if err != nil {
		s.fail(err)
		return err
	}
	return s.stream.Send(f)
}
