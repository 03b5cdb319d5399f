package loadgen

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

	"github.com/yakgate/yakgate/bench/internal/env"
)

// Factory prepares what the agents of one generator share, and returns the function that runs one agent.
type Factory func(Spec) (func(context.Context, *Agent) error, error)

// Serve is the main function of a load generator. It returns when the benchmark closes its pipe.
func Serve(factories map[string]Factory) error {
	// The generator should use as little CPU as it can, with the same settings for every system.
	debug.SetGCPercent(400)
	debug.SetMemoryLimit(2 << 30)
	server := rpc.NewServer()
	service := &Service{factories: factories, seed: maphash.MakeSeed(), started: map[uint64]struct{}{}}
	if err := server.Register(service); err != nil {
		return err
	}
	server.ServeConn(pipes{os.NewFile(3, "requests"), os.NewFile(4, "replies")})
	return nil
}

// Service runs inside the load generator. Its exported methods are the RPCs that a Generator calls.
type Service struct {
	factories map[string]Factory
	seed      maphash.Seed

	// Set by Prepare.
	mayDial            chan struct{}
	dialSlots          chan struct{}
	waiting, connected sync.WaitGroup
	failed             chan error
	serverIDs          []string

	mu      sync.Mutex // guards what follows
	started map[uint64]struct{}
	repeats int
}

// Agent is how one running agent reports to its generator.
type Agent struct {
	// Number identifies the agent. Addr is the server that it dials.
	Number int
	Addr   string

	service *Service
	index   int
}

// AwaitDial reports that the agent is ready to dial, and returns when it may.
func (a *Agent) AwaitDial() {
	a.service.waiting.Done()
	<-a.service.mayDial
	a.service.dialSlots <- struct{}{}
}

// Connected reports that the agent is connected and can be sent jobs under the server ID.
func (a *Agent) Connected(serverID string) {
	a.service.serverIDs[a.index] = serverID
	<-a.service.dialSlots
	a.service.connected.Done()
}

// Started records the start of a job's command.
func (a *Agent) Started(jobID string) {
	s := a.service
	sum := maphash.String(s.seed, jobID)
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, again := s.started[sum]; again {
		s.repeats++
	}
	s.started[sum] = struct{}{}
}

// Prepare starts the agents, and returns when all of them are ready to dial.
func (s *Service) Prepare(spec Spec, _ *bool) error {
	if spec.Profile != "" {
		file, err := os.Create(spec.Profile)
		if err != nil {
			return err
		}
		if err := pprof.StartCPUProfile(file); err != nil {
			return err
		}
	}
	runAgent, err := s.factories[spec.Kind](spec)
	if err != nil {
		return err
	}
	s.mayDial = make(chan struct{})
	s.dialSlots = make(chan struct{}, cmp.Or(spec.AtOnce, spec.Count))
	s.failed = make(chan error, spec.Count)
	s.serverIDs = make([]string, spec.Count)
	s.waiting.Add(spec.Count)
	s.connected.Add(spec.Count)
	for i := range spec.Count {
		a := &Agent{Number: spec.First + i, Addr: spec.Addrs[(spec.First+i)%len(spec.Addrs)], service: s, index: i}
		go func() { // the goroutine ends with the process
			if err := runAgent(context.Background(), a); err != nil {
				err = fmt.Errorf("agent %d: %w", a.Number, err)
				fmt.Fprintln(os.Stderr, err)
				s.failed <- err
			}
		}()
	}
	return s.await(&s.waiting)
}

func (s *Service) await(all *sync.WaitGroup) error {
	done := make(chan struct{})
	go func() { all.Wait(); close(done) }()
	select {
	case <-done:
		return nil
	case err := <-s.failed:
		return err
	case <-time.After(env.Timeout):
		return errors.New("gave up waiting for the agents")
	}
}

// Dial lets the agents dial, and returns when all of them are connected.
func (s *Service) Dial(_ bool, result *DialResult) error {
	began := time.Now()
	close(s.mayDial)
	if err := s.await(&s.connected); err != nil {
		return err
	}
	*result = DialResult{time.Since(began), s.serverIDs}
	return nil
}

// Starts returns the counts so far.
func (s *Service) Starts(_ bool, starts *Starts) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	*starts = Starts{len(s.started), s.repeats}
	return nil
}

// EndProfile writes the profile, if there is one.
func (*Service) EndProfile(bool, *bool) error {
	pprof.StopCPUProfile()
	return nil
}
