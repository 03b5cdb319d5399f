package reference

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/yakgate/yakgate/bench/internal/env"
	"github.com/yakgate/yakgate/bench/internal/loadgen"
	"github.com/yakgate/yakgate/signing/keyring"
)

// The kinds of references.
const (
	TLS       = "tls"
	GRPC      = "grpc"
	JetStream = "jetstream"
)

// Setup is how a reference is started.
type Setup struct {
	Env    *env.Env
	Kind   string
	Signed bool
	Agents int
	// Type is the type of the jobs. It is product.Change if it is empty.
	Type string
	// NATSBinary and SyncAlways are for JetStream.
	NATSBinary string
	SyncAlways bool
}

// System is a reference's server, with its callers and, once connected, its agents.
type System struct {
	*env.Process
	Setup

	keys      *keyring.Keyring
	dir, addr string
	run       func(ctx context.Context, agent int) error
	generator *loadgen.Generator
	succeeded atomic.Int64
}

// Start starts the server.
func (setup Setup) Start(ctx context.Context) (s *System, err error) {
	s = &System{Setup: setup}
	s.dir, err = s.Env.Folder(s.Kind)
	if err != nil {
		return nil, err
	}
	if _, err := keyring.Init(s.dir); err != nil {
		return nil, err
	}
	s.keys, err = keyring.Open(s.dir, nil)
	if err != nil {
		return nil, err
	}
	s.addr, err = s.Env.Addr(ctx)
	if err != nil {
		return nil, err
	}
	if s.Kind == JetStream {
		return s, s.startJetStream(ctx)
	}
	return s, s.startRelay(ctx)
}

// Connect starts the agents, and says how long they took from the first dial until
// all were connected. With atOnce zero, all dial at the same moment.
func (s *System) Connect(ctx context.Context, atOnce int) (_ time.Duration, err error) {
	s.generator, err = loadgen.Start(ctx, s.Env, loadgen.Spec{
		Kind: s.Kind, Count: s.Agents, AtOnce: atOnce, Addrs: []string{s.addr}, Dir: s.dir, Signed: s.Signed,
	})
	if err != nil {
		return 0, err
	}
	dialed, err := s.generator.Dial()
	return dialed.Took, s.WithLog(err)
}

// Run sends call number n's job, and returns once it has the result.
func (s *System) Run(ctx context.Context, n int) error {
	if err := s.run(ctx, n%s.Agents); err != nil {
		return s.generator.WithLog(s.WithLog(err))
	}
	s.succeeded.Add(1)
	return nil
}

// Check fails if a job was lost or repeated.
func (s *System) Check() error { return loadgen.Check(int(s.succeeded.Load()), s.generator) }

// Close ends the agents and the server.
func (s *System) Close() {
	s.generator.Close()
	s.Kill()
}

// waiters delivers each job's result to the caller that waits for it.
type waiters[T any] struct {
	mu    sync.Mutex
	byJob map[string]chan T
}

func (w *waiters[T]) expect(jobID string) <-chan T {
	done := make(chan T, 1)
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.byJob == nil {
		w.byJob = map[string]chan T{}
	}
	w.byJob[jobID] = done
	return done
}

func (w *waiters[T]) deliver(jobID string, result T) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if done := w.byJob[jobID]; done != nil {
		done <- result
		delete(w.byJob, jobID)
	}
}
