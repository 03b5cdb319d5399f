package simulated

import (
	"context"
	"crypto/x509"
	"fmt"
	"math/big"
	"sync"
	"sync/atomic"
	"time"

	"github.com/google/uuid"
	"golang.org/x/sync/errgroup"

	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/jobs/engine"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
	"github.com/yakgate/yakgate/signing/frames"
)

// workers is how many agents connect, or report, at the same time.
const workers = 256

// agents is a fleet whose agents answer each request at once with a success.
type agents struct {
	size int
	// woken has room for every agent, and holds each at most once.
	woken chan *agent
	// requests counts the requests that the agents have been sent.
	requests atomic.Int64
}

func newAgents(size int) *agents { return &agents{size: size, woken: make(chan *agent, size)} }

// connect registers all the agents with a gateway, and connects them.
func (f *agents) connect(ctx context.Context, g *gateway) error {
	var group errgroup.Group
	group.SetLimit(workers)
	for n := range f.size {
		group.Go(func() error { return (&agent{fleet: f}).connect(ctx, g, fmt.Sprint("agent-", n)) })
	}
	return group.Wait()
}

// start adds the workers that deliver the agents' reports to a group.
func (f *agents) start(ctx context.Context, group *errgroup.Group) {
	for range workers {
		group.Go(func() error {
			for {
				select {
				case <-ctx.Done():
					return nil
				case a := <-f.woken:
					if err := a.report(ctx); err != nil {
						return err
					}
				}
			}
		})
	}
}

// agent is an engine.Connection.
type agent struct {
	fleet *agents
	// queued says that the agent is in fleet.woken.
	queued atomic.Bool

	handling sync.Mutex // guards link, and is held during each call of its Handle
	link     *engine.Link

	mu      sync.Mutex // guards reports
	reports []engine.Report
}

func (a *agent) connect(ctx context.Context, g *gateway, name string) error {
	identity := signing.Identity{TenantID: g.owner.TenantID, ServerID: uuid.NewString(), AgentID: uuid.NewString()}
	if err := g.fleet.Register(ctx, fleet.Registration{Identity: identity, Name: name}); err != nil {
		return err
	}
	claim, err := g.presence.Connect(ctx, fleet.Connection{
		Identity: identity, Certificate: &x509.Certificate{SerialNumber: big.NewInt(1)},
		Hello: &agentv1.AgentHello{InstanceId: identity.AgentID}, SentAt: time.Now(), End: func(error) {},
	})
	if err != nil {
		return err
	}
	a.handling.Lock()
	defer a.handling.Unlock()
	a.link = g.jobs.Attach(claim, nil, a)
	return a.link.Handle(ctx, nil)
}

func (a *agent) Busy() bool { return false }

func (a *agent) Wake() {
	if !a.queued.Swap(true) {
		a.fleet.woken <- a
	}
}

func (a *agent) Send(_ agentv1.EventType, m frames.Message, _ string) {
	request, ok := m.(*agentv1.CommandRequest)
	if !ok {
		return
	}
	a.fleet.requests.Add(1)
	result := &agentv1.CommandResult{JobId: request.GetJobId(), Seq: 1, Outcome: &agentv1.Outcome{}}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.reports = append(a.reports, engine.Report{Message: result, Frame: &agentv1.Frame{}})
	a.Wake()
}

func (a *agent) report(ctx context.Context) error {
	a.handling.Lock()
	defer a.handling.Unlock()
	a.queued.Store(false)
	a.mu.Lock()
	reports := a.reports
	a.reports = nil
	a.mu.Unlock()
	return a.link.Handle(ctx, reports)
}
