package agent

import (
	"math/rand/v2"
	"time"

	"github.com/yakgate/yakgate/agent/internal/runner"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/version"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// write sends heartbeats first, then the host's changes, then the jobs' messages. When a send fails it returns
// without failing the session: the reader gets the real cause, or times out.
func (s *session) write() {
	host, jobs := s.agent.host, s.agent.runner
	// The timer alternates between refreshing the host's status and, a lead time later, sending a heartbeat.
	// The heartbeat never waits for the refresh.
	lead := min(s.interval/4, time.Second)
	timer := time.NewTimer(rand.N(s.interval - lead))
	defer timer.Stop()
	refreshed := false
	if s.agent.heartbeatAnswered != nil {
		// Prove takes no jobs and ends at the first answered heartbeat, so that heartbeat is sent at once.
		refreshed = true
		timer.Reset(0)
	}
	tick := func() error {
		refreshed = !refreshed
		if refreshed {
			host.refreshWanted.Notify()
			timer.Reset(lead)
			return nil
		}
		timer.Reset(s.interval - lead)
		status := host.status.Load()
		return s.send(runner.Message{Type: agentv1.EventType_AGENT_HEARTBEAT, Body: &agentv1.AgentHeartbeat{
			AgentVersion: version.String(), CapabilityHash: s.hostHash,
			SystemLoad: status.load, ServiceStates: status.services,
		}})
	}
	var err error
	for closing := false; err == nil; {
		select {
		case <-timer.C:
			err = tick()
			continue
		default:
		}
		// The host is reported after the message is taken, so that a change goes ahead of the result of the job
		// that made it.
		m, ok := jobs.Next()
		if s.reportHost() != nil {
			return
		}
		if ok {
			err = s.send(m)
			continue
		}
		if closing {
			_ = s.stream.CloseSend() // the stream is closed in any case
			return
		}
		select {
		case <-timer.C:
			err = tick()
		case <-jobs.Wake():
		case <-host.changed:
		case <-s.closing:
			closing = true
		case <-s.done:
			return
		}
	}
}

func (s *session) reportHost() error {
	d := s.agent.host.description.Load()
	if d.hash == s.hostHash {
		return nil
	}
	s.hostHash = d.hash
	changed := &agentv1.AgentStateChanged{Host: d.host, CapabilityHash: d.hash}
	return s.send(runner.Message{Type: agentv1.EventType_AGENT_STATE_CHANGED, Body: changed})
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
