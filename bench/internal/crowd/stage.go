package crowd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"net/rpc"
	"os"
	"runtime/debug"
	"runtime/pprof"
	"sync"
	"time"

	"github.com/yakgate/yakgate/bench/internal/lab"
)

// Kind prepares what a crowd's agents share, and returns the life of one.
type Kind func(Spec) (func(context.Context, *Member) error, error)

// Serve is the load process. It returns when the benchmark has gone.
func Serve(kinds map[string]Kind) error {
	// The load should take as little of the machine as it can, for every system alike.
	debug.SetGCPercent(400)
	debug.SetMemoryLimit(2 << 30)
	server := rpc.NewServer()
	if err := server.Register(&Stage{kinds: kinds, seed: maphash.MakeSeed(), started: map[uint64]struct{}{}}); err != nil {
		return err
	}
	server.ServeConn(pipes{os.NewFile(3, "requests"), os.NewFile(4, "replies")})
	return nil
}

// Stage is the load process's side of a Crowd. Its exported methods are the calls.
type Stage struct {
	kinds map[string]Kind
	seed  maphash.Seed

	// Set by Prepare.
	gate               chan struct{}
	turns              chan struct{}
	waiting, connected sync.WaitGroup
	failed             chan error
	serverIDs          []string

	mu      sync.Mutex // guards what follows
	started map[uint64]struct{}
	repeats int
}

// Member is one agent's place in the crowd.
type Member struct {
	// Number is the agent's, and Addr the server that it dials.
	Number int
	Addr   string

	stage *Stage
	index int
}

// Wait says that the agent is ready to dial, and returns when it may.
func (m *Member) Wait() {
	m.stage.waiting.Done()
	<-m.stage.gate
	m.stage.turns <- struct{}{}
}

// Connected says that the agent can be sent jobs under a server's ID.
func (m *Member) Connected(serverID string) {
	m.stage.serverIDs[m.index] = serverID
	<-m.stage.turns
	m.stage.connected.Done()
}

// Started notes the start of a job's command.
func (m *Member) Started(jobID string) {
	s := m.stage
	sum := maphash.String(s.seed, jobID)
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, again := s.started[sum]; again {
		s.repeats++
	}
	s.started[sum] = struct{}{}
}

// Prepare starts the agents, and returns when all wait to dial.
func (s *Stage) Prepare(spec Spec, _ *bool) error {
	if spec.Profile != "" {
		file, err := os.Create(spec.Profile)
		if err != nil {
			return err
		}
		if err := pprof.StartCPUProfile(file); err != nil {
			return err
		}
	}
	live, err := s.kinds[spec.Kind](spec)
	if err != nil {
		return err
	}
	s.gate, s.turns = make(chan struct{}), make(chan struct{}, cmp.Or(spec.AtOnce, spec.Count))
	s.failed, s.serverIDs = make(chan error, spec.Count), make([]string, spec.Count)
	s.waiting.Add(spec.Count)
	s.connected.Add(spec.Count)
	for i := range spec.Count {
		m := &Member{Number: spec.First + i, Addr: spec.Addrs[(spec.First+i)%len(spec.Addrs)], stage: s, index: i}
		go func() { // it ends with the process
			if err := live(context.Background(), m); err != nil {
				err = fmt.Errorf("agent %d: %w", m.Number, err)
				fmt.Fprintln(os.Stderr, err)
				s.failed <- err
			}
		}()
	}
	return s.await(&s.waiting)
}

func (s *Stage) await(all *sync.WaitGroup) error {
	done := make(chan struct{})
	go func() { all.Wait(); close(done) }()
	select {
	case <-done:
		return nil
	case err := <-s.failed:
		return err
	case <-time.After(lab.Timeout):
		return errors.New("gave up waiting for the agents")
	}
}

// Dial opens the gate.
func (s *Stage) Dial(_ bool, a *Arrival) error {
	began := time.Now()
	close(s.gate)
	if err := s.await(&s.connected); err != nil {
		return err
	}
	*a = Arrival{time.Since(began), s.serverIDs}
	return nil
}

// Tally counts the starts so far.
func (s *Stage) Tally(_ bool, t *Tally) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	*t = Tally{len(s.started), s.repeats}
	return nil
}

// EndProfile writes the profile, if there is one.
func (*Stage) EndProfile(bool, *bool) error {
	pprof.StopCPUProfile()
	return nil
}
