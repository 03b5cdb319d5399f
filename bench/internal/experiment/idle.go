package experiment

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/yakgate/yakgate/bench/internal/env"
	"github.com/yakgate/yakgate/bench/internal/product"
	"github.com/yakgate/yakgate/bench/internal/reference"
	"github.com/yakgate/yakgate/internal/base/backoff"
)

// freshServer is a server that has just started, and whose agents have not dialled yet.
type freshServer struct {
	server  *env.Process
	connect func(ctx context.Context, atOnce int) (time.Duration, error)
	close   func() error
}

// idle has all agents of a system dial at once, and reads the server's memory when they have sent heartbeats for a
// while. Each round starts new processes.
func (r *run) idle(ctx context.Context) error {
	// Setting GOGC turns the gateway's own pacing off, so it collects garbage as the references do.
	names, variables := []string{"yakgate"}, map[string][]string{"yakgate": {"GOGC=100"}}
	if r.wants("memory_default") {
		names = append(names, "yakgate_paced")
	}
	fleets := map[string]*product.Fleet{}
	for _, name := range names {
		f, err := r.newFleet(ctx, "", r.IdleAgents)
		if err != nil {
			return err
		}
		if err := f.Enrol(ctx, false); err != nil {
			return err
		}
		f.Gateways[0].Stop()
		f.Gateways[0].Variables = variables[name]
		fleets[name] = f
	}
	if r.wants("memory_grpc", "storm") {
		names = append(names, reference.GRPC)
	}
	if r.wants("memory_jetstream") {
		names = append(names, reference.JetStream)
	}
	if r.wants("references") {
		names = append(names, reference.TLS)
	}
	start := func(name string) (freshServer, error) {
		if f := fleets[name]; f != nil {
			g := f.Gateways[0]
			err := g.Start(ctx)
			return freshServer{g.Process, f.Connect, func() error {
				defer g.Stop()
				defer f.Disconnect()
				return errors.Join(r.saveProfile(ctx, g, "heap?gc=1", name+".idle.heap"), r.saveProfile(ctx, g, "goroutine", name+".idle.goroutines"))
			}}, err
		}
		s, err := r.startReference(ctx, reference.Setup{Kind: name}, r.IdleAgents)
		if err != nil {
			return freshServer{}, err
		}
		return freshServer{s.Process, s.Connect, func() error { s.Close(); return nil }}, nil
	}
	for round := range r.LongRounds {
		first := round % len(names)
		if err := r.idleRound(ctx, slices.Concat(names[first:], names[:first]), start); err != nil {
			return err
		}
	}
	r.Divide("memory_grpc", "yakgate.agent_kib", "grpc.agent_kib")
	r.Divide("memory_jetstream", "yakgate.agent_kib", "jetstream.agent_kib")
	r.Divide("storm", "yakgate.storm_s", "grpc.storm_s")
	return nil
}

// idleRound connects the agents of one system at a time. The systems then idle concurrently, each for the same
// length of time.
func (r *run) idleRound(ctx context.Context, names []string, start func(string) (freshServer, error)) (err error) {
	var mu sync.Mutex // guards the samples
	var idling errgroup.Group
	var closers []func() error
	defer func() {
		err = errors.Join(err, idling.Wait())
		for _, closer := range closers {
			err = errors.Join(err, closer())
		}
	}()
	for _, name := range names {
		e, err := start(name)
		if err != nil {
			return err
		}
		before, err := e.server.Usage()
		if err != nil {
			return err
		}
		took, err := e.connect(ctx, 0)
		if err != nil {
			return err
		}
		closers = append(closers, e.close)
		idling.Go(func() error {
			if err := backoff.Sleep(ctx, r.HeartbeatTime); err != nil {
				return err
			}
			after, err := e.server.Usage()
			mu.Lock()
			defer mu.Unlock()
			r.Add(name+".storm_s", took.Seconds())
			r.Add(name+".agent_kib", (after.Resident-before.Resident)/float64(r.IdleAgents)/1024)
			return err
		})
	}
	return nil
}

// idleCPU measures a gateway for PresenceTime. It returns the CPU for each agent, in µs a second, and the
// gateway's resident bytes.
func (r *run) idleCPU(ctx context.Context, f *product.Fleet) (cpu, resident float64, _ error) {
	g := f.Gateways[0]
	before, err := g.Usage()
	if err := errors.Join(err, backoff.Sleep(ctx, r.PresenceTime)); err != nil {
		return 0, 0, err
	}
	after, err := g.Usage()
	return microseconds(after.CPU-before.CPU) / r.PresenceTime.Seconds() / float64(len(f.ServerIDs)), after.Resident, err
}
