package agent

import (
	"context"
	"sync"
	"time"

	"github.com/yakgate/yakgate/agent/internal/link"
	"github.com/yakgate/yakgate/internal/base/notify"
	"github.com/yakgate/yakgate/signing/frames"
)

const (
	// silentIntervals is how many heartbeat intervals without a frame end a session.
	silentIntervals   = 3
	shortestHeartbeat = 10 * time.Millisecond
	// closeTimeout is how long a stopping agent waits for its last frames to be sent.
	closeTimeout = time.Second
)

// session is one welcomed connection, with its one reader and one writer.
type session struct {
	agent    *Agent
	stream   *link.Stream
	signer   frames.Session
	interval time.Duration
	// name is the agent's name in the fleet at the time of the welcome. It is empty if the gateway did not say.
	name string
	// hostHash is the hash of the host description that this gateway has. Only the writer uses it.
	hostHash string

	// move tells the connector that the gateway has asked the agent to connect again.
	move notify.Signal
	// closing tells the writer to send what is ready, and then end the stream.
	closing chan struct{}
	// done is closed when the session has failed, and err then says why.
	done    chan struct{}
	err     error
	once    sync.Once
	workers sync.WaitGroup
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

// closeGracefully sends what is ready, and then ends the session.
func (s *session) closeGracefully() {
	close(s.closing)
	select {
	case <-s.done:
	case <-time.After(closeTimeout):
	}
	s.stop()
}
