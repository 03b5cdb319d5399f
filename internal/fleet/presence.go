package fleet

import (
	"cmp"
	"context"
	"log/slog"
	"sync"
	"time"

	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/metric/noop"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/notify"
	"github.com/yakgate/yakgate/internal/cluster"
	"github.com/yakgate/yakgate/internal/fleet/liveness"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
)

// PresenceConfig is what a Presence needs. Store and Cluster are required.
type PresenceConfig struct {
	Store   store.Store
	Cluster *cluster.Cluster
	// Heartbeat is the interval that agents are given.
	Heartbeat time.Duration
	Meter     metric.Meter
	Logger    *slog.Logger
}

// Presence holds the claims on the agents that are connected to this gateway. It takes
// their heartbeats, and marks the silent ones degraded and then offline.
type Presence struct {
	store     store.Store
	cluster   *cluster.Cluster
	heartbeat time.Duration
	log       *slog.Logger
	feed      *statusFeed
	// budgets pays for what each agent causes, and duplicates for the peers that use an agent's identity.
	budgets, duplicates *budgets
	// wake starts writeDirty, and reconcile starts reconcileClaims.
	wake, reconcile notify.Signal

	mu         sync.Mutex // guards the fields below, and the fields of Claim that are marked so
	clock      liveness.Clock
	claims     map[Server]*Claim
	dirty      map[*Claim]struct{}
	connecting map[Server]int
	// Until rejectingUntil, an agent may be disconnected only because it was told to wait.
	rejectingUntil time.Time
}

// NewPresence returns a Presence. It judges silence and writes to the store only while Run runs.
func NewPresence(c PresenceConfig) *Presence {
	heartbeat := cmp.Or(c.Heartbeat, DefaultHeartbeat)
	p := &Presence{
		store: c.Store, cluster: c.Cluster, heartbeat: heartbeat, log: cmp.Or(c.Logger, slog.New(slog.DiscardHandler)),
		feed: newStatusFeed(c.Store, c.Cluster), wake: notify.New(), reconcile: notify.New(),
		clock:  liveness.Clock{Tick: min(max(heartbeat/10, 10*time.Millisecond), time.Second)},
		claims: map[Server]*Claim{}, dirty: map[*Claim]struct{}{}, connecting: map[Server]int{},
	}
	if c.Meter == nil {
		c.Meter = noop.Meter{}
	}
	p.budgets = newBudgets(c.Meter, p.log)
	p.duplicates = newBudgets(c.Meter, p.log)
	c.Cluster.Advertise(p.countConnections)
	return p
}

// Heartbeat returns the interval that agents are given.
func (p *Presence) Heartbeat() time.Duration { return p.heartbeat }

// Run keeps the claims until ctx ends. It then records the connections that have closed.
func (p *Presence) Run(ctx context.Context) error {
	ctx = store.WithShare(ctx, store.PresenceShare)
	for partition := range store.Partition(store.Partitions) {
		defer p.store.Subscribe(partition, gatewayTopic(p.cluster.ID()), p.onHint)()
	}
	var wg sync.WaitGroup
	wg.Go(func() { every(ctx, p.clock.Tick, nil, p.tick) })
	wg.Go(func() { every(ctx, min(p.heartbeat/2, time.Second), p.wake, func() { p.writeDirty(ctx) }) })
	wg.Go(func() { every(ctx, reconcileBeats*p.heartbeat, p.reconcile, func() { p.reconcileClaims(ctx) }) })
	wg.Go(func() { every(ctx, time.Minute, nil, p.pruneBudgets) })
	for ctx.Err() == nil {
		changed := p.cluster.Changed()
		p.reconcile.Notify()
		select {
		case <-ctx.Done():
		case <-changed:
		}
	}
	wg.Wait()

	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 3*time.Second)
	defer cancel()
	p.writeDirty(ctx)
	return nil
}

func (p *Presence) pruneBudgets() {
	p.budgets.prune()
	p.duplicates.prune()
}

// every calls f at once, and then at each interval or wake-up.
func every(ctx context.Context, interval time.Duration, wake notify.Signal, f func()) {
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for ctx.Err() == nil {
		f()
		select {
		case <-ctx.Done():
		case <-ticker.C:
		case <-wake:
		}
	}
}

// countConnections leaves out external agents, because they cannot be moved to another
// gateway to even the load.
func (p *Presence) countConnections(g *recordv1.Gateway) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, c := range p.claims {
		if c.connected() && c.record == nil {
			g.Connections++
		}
	}
}

// latestStatus returns what the agent's last heartbeat said, or nil if this gateway has
// nothing newer than the store.
func (p *Presence) latestStatus(r *recordv1.Agent) *recordv1.Status {
	p.mu.Lock()
	defer p.mu.Unlock()
	if c := p.claims[serverOf(r)]; c != nil && c.Fence == r.GetFence() && !c.seen.IsZero() {
		return c.status()
	}
	return nil
}

// NoteRejection records that the gateway was too busy for an agent, and told it to wait for
// up to longest. The gateway does not know which agent that was. So until that agent can be back,
// no disconnected agent's silence is counted, for at most RejectionGrace each.
func (p *Presence) NoteRejection(longest time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if until := time.Now().Add(longest + p.heartbeat); until.After(p.rejectingUntil) {
		p.rejectingUntil = until
	}
}

// tick advances the clock, and finds the agents whose silence has grown too long.
func (p *Presence) tick() {
	p.mu.Lock()
	defer p.mu.Unlock()
	now := time.Now()
	before := p.clock.Mark()
	p.clock.Advance(now, p.cluster.StoreErr() == nil)
	rejecting := now.Before(p.rejectingUntil)
	passed := p.clock.Mark() - before
	for _, c := range p.claims {
		c.releaseHeld()
		if rejecting && !c.connected() && c.record == nil && c.excused < RejectionGrace {
			c.heard += passed
			c.excused += passed
		}
		state := liveness.State(p.clock.Since(c.heard), c.interval)
		if state == c.state {
			continue
		}
		c.state = state
		c.markDirty()
		if state != online {
			c.disconnect(fault.Retry(fault.Timeout, "no heartbeat came for %d intervals", liveness.MissedForDegraded))
		}
	}
}

// onHint is called when a claim of this gateway has been voided, or when there is something new
// for an external agent.
func (p *Presence) onHint(w store.Wake) {
	if w.Missed {
		p.reconcile.Notify()
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if c := p.claims[ServerOfKey(string(w.Payload))]; c != nil {
		c.markDirty()
		if c.wake != nil && c.connected() {
			c.wake()
		}
	}
}
