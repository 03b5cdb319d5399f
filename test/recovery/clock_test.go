//go:build linux

package recovery_test

import (
	"context"
	"log/slog"
	"os"
	"path/filepath"
	"regexp"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/yakgate/yakgate/agent"
	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/commands"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed"
)

// skewed is an agent whose clock a test can set. It is the library, since a test
// may not set the clock that the binary reads.
type skewed struct {
	offset  atomic.Int64
	logPath string
	t       *testing.T
}

func (s *site) skewed(name, gateway string, offset time.Duration) *skewed {
	t := s.t
	t.Helper()
	h := &skewed{logPath: filepath.Join(t.TempDir(), "log"), t: t}
	h.set(offset)
	log, err := os.Create(h.logPath)
	check(t, err)
	a, err := agent.New(agent.Config{
		StateDir: t.TempDir(), Gateways: []string{gateway}, Token: s.Token(), Name: name, Commands: []command.Command{commands.Ping()},
		Logger: slog.New(slog.NewTextHandler(log, nil)), Now: func() time.Time { return time.Now().Add(time.Duration(h.offset.Load())) },
	})
	check(t, err)
	ctx, stop := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() {
		if err := a.Run(ctx); err != nil {
			t.Errorf("agent %s: %v", name, err)
		}
	})
	t.Cleanup(func() {
		stop()
		running.Wait()
		if _ = log.Close(); t.Failed() {
			t.Log(read(t, h.logPath))
		}
	})
	return h
}

func (h *skewed) set(offset time.Duration) { h.offset.Store(int64(offset)) }

// awaitSkew waits for a new error that gives about ten minutes as the skew.
func (h *skewed) awaitSkew() {
	h.t.Helper()
	seen, skew := len(read(h.t, h.logPath)), regexp.MustCompile(`clock is (9m|10m)\d+s (ahead of|behind).*NTP`)
	testbed.Eventually(h.t, "an error with the skew", func() bool { return skew.MatchString(read(h.t, h.logPath)[seen:]) })
}

func TestAClockThatIsTenMinutesOffIsNamedAndJobsRunOnceItIsRight(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	for name, offset := range map[string]time.Duration{"fast": 10 * time.Minute, "slow": -10 * time.Minute} {
		host := s.skewed(name, s.AgentAddr, offset)
		host.awaitSkew()
		host.set(0)
		s.AwaitAgent(name, (*apiv1.Agent).GetConnected)

		host.set(offset)
		id := s.Enqueue(&apiv1.EnqueueJobRequest{ServerId: name, Type: "PING"}).GetId()
		host.awaitSkew()
		if job := s.job(id); job.GetFinishedAt() != nil {
			t.Errorf("the job should wait, and is %s", job.GetState())
		}
		host.set(0)
		s.Await(id, succeeded)
	}
}

func TestAClockThatIsALittleOffOrIsSetBackLocksNobodyOut(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.skewed("slow", s.AgentAddr, -4*time.Minute)
	fast := s.skewed("fast", s.AgentAddr, 4*time.Minute)
	for _, name := range []string{"slow", "fast"} {
		s.AwaitAgent(name, (*apiv1.Agent).GetConnected)
		s.ping(name)
	}
	// Its next hello is older than its last, which the store still has as connected.
	s.Kill()
	fast.set(0)
	s.Start()
	s.ping("fast")
}
