package product

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/bench/internal/env"
	"github.com/yakgate/yakgate/bench/internal/loadgen"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

const (
	// perProcess keeps a load generator under the usual limit on open files. Each agent has a socket and a lock
	// file.
	perProcess = 2500
	// DialLimit is how many agents of a load generator connect at a time, except in a reconnection storm.
	DialLimit = 64
)

// Fleet is a set of agents, with the gateways that they share.
type Fleet struct {
	Gateways []*Gateway
	// ServerIDs holds the server ID of each agent.
	ServerIDs []string
	// Generators are the load generators that the last Connect started.
	Generators []*loadgen.Generator
	// PerProcess is how many agents share a load generator.
	PerProcess int
	// Profile names a file for a CPU profile of the first load generator.
	Profile string

	dir, token string
	succeeded  atomic.Int64
}

// NewFleet prepares a number of agents, which enrol when they first connect.
func NewFleet(ctx context.Context, agents int, gateways ...*Gateway) (*Fleet, error) {
	g := gateways[0]
	token, err := g.Client.Tokens.CreateToken(ctx, &apiv1.CreateTokenRequest{Uses: uint32(agents)})
	if err != nil {
		return nil, err
	}
	f := &Fleet{Gateways: gateways, ServerIDs: make([]string, agents), PerProcess: perProcess, token: token.GetSecret()}
	f.dir, err = g.Env.Folder("agents")
	return f, err
}

// Connect starts the agents, and says how long they took from the first dial until
// all were welcomed. With atOnce zero, all dial at the same moment.
func (f *Fleet) Connect(ctx context.Context, atOnce int) (time.Duration, error) {
	spec := loadgen.Spec{Kind: Kind, AtOnce: atOnce, Dir: f.dir, Token: f.token, Profile: f.Profile}
	for _, g := range f.Gateways {
		spec.Addrs = append(spec.Addrs, g.agentAddr)
	}
	f.Generators = nil
	f.succeeded.Store(0)
	for ; spec.First < len(f.ServerIDs); spec.First += f.PerProcess {
		spec.Count = min(f.PerProcess, len(f.ServerIDs)-spec.First)
		generator, err := loadgen.Start(ctx, f.Gateways[0].Env, spec)
		if err != nil {
			return 0, err
		}
		f.Generators = append(f.Generators, generator)
		spec.Profile = "" // only the first generator is profiled
	}
	var group errgroup.Group
	began := time.Now()
	for i, generator := range f.Generators {
		group.Go(func() error {
			dialed, err := generator.Dial()
			copy(f.ServerIDs[i*f.PerProcess:], dialed.ServerIDs)
			return err
		})
	}
	err := group.Wait()
	return time.Since(began), f.Gateways[0].WithLog(err)
}

// Disconnect ends the agents.
func (f *Fleet) Disconnect() {
	for _, generator := range f.Generators {
		generator.Close()
	}
}

// Enrol connects the agents once, and stops them. If renew is set, they renew their short-lived first certificates
// when they next start.
func (f *Fleet) Enrol(ctx context.Context, renew bool) error {
	_, err := f.Connect(ctx, DialLimit)
	f.Disconnect()
	if err != nil || !renew {
		return err
	}
	return renewAtStart(f.dir)
}

// Request returns the job for call number n. Calls go to the agents in round-robin order.
func (f *Fleet) Request(n int, commandType string) *apiv1.EnqueueJobRequest {
	return &apiv1.EnqueueJobRequest{ServerId: f.ServerIDs[n%len(f.ServerIDs)], Type: commandType}
}

// Client returns the client for call number n. With several gateways, it is never the client of the gateway that
// the job's agent is connected to, so that the costliest case is measured.
func (f *Fleet) Client(n int) *client.Client {
	return f.Gateways[(n%len(f.ServerIDs)+1)%len(f.Gateways)].Client
}

// Run enqueues a job, and returns it once it has succeeded.
func (f *Fleet) Run(ctx context.Context, n int, commandType string) (*apiv1.Job, error) {
	return f.RunThrough(ctx, f.Client(n), n, commandType)
}

// RunThrough is Run through a given client.
func (f *Fleet) RunThrough(ctx context.Context, c *client.Client, n int, commandType string) (*apiv1.Job, error) {
	job, err := c.Run(ctx, f.Request(n, commandType))
	return job, f.count(job, err)
}

// Wait waits until a job has succeeded.
func (f *Fleet) Wait(ctx context.Context, id string) error { return f.count(f.Client(0).Wait(ctx, id)) }

func (f *Fleet) count(job *apiv1.Job, err error) error {
	if err == nil {
		err = client.Outcome(job)
	}
	if err != nil {
		return f.Gateways[0].WithLog(fmt.Errorf("job %s: %w", job.GetId(), err))
	}
	f.succeeded.Add(1)
	return nil
}

// RunEverywhere runs one batch on all the agents, until each job has succeeded.
func (f *Fleet) RunEverywhere(ctx context.Context, commandType string) error {
	ctx, cancel := context.WithTimeout(ctx, env.Timeout)
	defer cancel()
	batch, err := f.Client(0).StartBatch(ctx, &apiv1.CreateBatchRequest{All: true, Type: commandType, MaxParallel: "100%"})
	if err != nil {
		return err
	}
	for batch, err = range f.Client(0).WatchBatch(ctx, batch.GetId()) {
		if err != nil {
			return err
		}
	}
	if batch.GetState() != apiv1.BatchState_BATCH_STATE_SUCCEEDED {
		return fmt.Errorf("the batch is %s: %v", batch.GetState(), batch.GetCounts())
	}
	f.succeeded.Add(int64(batch.GetCounts().GetSucceeded()))
	return nil
}

// Check fails if a job was lost or repeated since the agents started.
func (f *Fleet) Check() error { return loadgen.Check(int(f.succeeded.Load()), f.Generators...) }
