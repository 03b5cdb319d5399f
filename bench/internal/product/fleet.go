package product

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/bench/internal/crowd"
	"github.com/yakgate/yakgate/bench/internal/lab"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

const (
	// perProcess keeps a load process under the usual limit on open files: each
	// agent has a socket and a lock.
	perProcess = 2500
	// Calmly is how many agents of a process connect at a time when no storm is wanted.
	Calmly = 64
)

// Fleet is agents, with the gateways that they share.
type Fleet struct {
	Gateways []*Gateway
	// ServerIDs has one for each agent.
	ServerIDs []string
	// Crowds are the load processes of the last Connect.
	Crowds []*crowd.Crowd
	// PerProcess is how many agents share a load process.
	PerProcess int
	// Profile names a file for a CPU profile of the first load process.
	Profile string

	dir, token string
	succeeded  atomic.Int64
}

// NewFleet is so many agents, which enrol when they first connect.
func NewFleet(ctx context.Context, agents int, gateways ...*Gateway) (*Fleet, error) {
	g := gateways[0]
	token, err := g.Client.Tokens.CreateToken(ctx, &apiv1.CreateTokenRequest{Uses: uint32(agents)})
	if err != nil {
		return nil, err
	}
	f := &Fleet{Gateways: gateways, ServerIDs: make([]string, agents), PerProcess: perProcess, token: token.GetSecret()}
	f.dir, err = g.Lab.Folder("agents")
	return f, err
}

// Connect starts the agents, and says how long they took from the first dial until
// all were welcomed. With atOnce zero, all dial at the same moment.
func (f *Fleet) Connect(ctx context.Context, atOnce int) (time.Duration, error) {
	spec := crowd.Spec{Kind: Kind, AtOnce: atOnce, Dir: f.dir, Token: f.token, Profile: f.Profile}
	for _, g := range f.Gateways {
		spec.Addrs = append(spec.Addrs, g.agentAddr)
	}
	f.Crowds = nil
	f.succeeded.Store(0)
	for ; spec.First < len(f.ServerIDs); spec.First, spec.Profile = spec.First+f.PerProcess, "" {
		spec.Count = min(f.PerProcess, len(f.ServerIDs)-spec.First)
		c, err := crowd.Start(ctx, f.Gateways[0].Lab, spec)
		if err != nil {
			return 0, err
		}
		f.Crowds = append(f.Crowds, c)
	}
	var group errgroup.Group
	began := time.Now()
	for i, c := range f.Crowds {
		group.Go(func() error {
			arrival, err := c.Dial()
			copy(f.ServerIDs[i*f.PerProcess:], arrival.ServerIDs)
			return err
		})
	}
	err := group.Wait()
	return time.Since(began), f.Gateways[0].Blame(err)
}

// Disconnect ends the agents.
func (f *Fleet) Disconnect() {
	for _, c := range f.Crowds {
		c.Close()
	}
}

// Enrol connects the agents once, and ends them. When they next start they renew
// their short first certificates, if asked to.
func (f *Fleet) Enrol(ctx context.Context, renew bool) error {
	_, err := f.Connect(ctx, Calmly)
	if f.Disconnect(); err != nil || !renew {
		return err
	}
	return renewAtStart(f.dir)
}

// Request is call number n's job. The agents take turns.
func (f *Fleet) Request(n int, commandType string) *apiv1.EnqueueJobRequest {
	return &apiv1.EnqueueJobRequest{ServerId: f.ServerIDs[n%len(f.ServerIDs)], Type: commandType}
}

// Client is call number n's. Where there are several gateways it is never that of
// the job's agent, which is the costliest case.
func (f *Fleet) Client(n int) *client.Client {
	return f.Gateways[(n%len(f.ServerIDs)+1)%len(f.Gateways)].Client
}

// Run enqueues a job, and returns it once it has succeeded.
func (f *Fleet) Run(ctx context.Context, n int, commandType string) (*apiv1.Job, error) {
	job, err := f.Client(n).Run(ctx, f.Request(n, commandType))
	return job, f.count(job, err)
}

// Wait waits until a job has succeeded.
func (f *Fleet) Wait(ctx context.Context, id string) error { return f.count(f.Client(0).Wait(ctx, id)) }

func (f *Fleet) count(job *apiv1.Job, err error) error {
	if err == nil {
		err = client.Outcome(job)
	}
	if err != nil {
		return f.Gateways[0].Blame(fmt.Errorf("job %s: %w", job.GetId(), err))
	}
	f.succeeded.Add(1)
	return nil
}

// RunEverywhere runs one batch on all the agents, until each job has succeeded.
func (f *Fleet) RunEverywhere(ctx context.Context, commandType string) error {
	ctx, cancel := context.WithTimeout(ctx, lab.Timeout)
	defer cancel()
	batch, err := f.Client(0).StartBatch(ctx, &apiv1.CreateBatchRequest{All: true, Type: commandType})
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
func (f *Fleet) Check() error { return crowd.Check(int(f.succeeded.Load()), f.Crowds...) }
