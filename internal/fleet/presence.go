package fleet

import (
	"cmp"
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/yakgate/yakgate/internal/base/notify"
	"github.com/yakgate/yakgate/internal/cluster"
	"github.com/yakgate/yakgate/internal/fleet/presence"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
)

// PresenceConfig is what a Presence needs. Store and Cluster are required.
type PresenceConfig struct {
	Store   store.Store
	Cluster *cluster.Cluster
	// Heartbeat is the interval that agents are given.
	Heartbeat time.Duration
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
	// wake starts writeDirty, and survey starts surveyClaims.
	wake, survey notify.Signal

	mu         sync.Mutex // guards the fields below, and the fields of Claim that are marked so
	clock      presence.Clock
	claims     map[Server]*Claim
	dirty      map[*Claim]struct{}
	connecting map[Server]int
	// Until crowdedUntil, an agent may be disconnected only because it was told to wait.
	crowdedUntil time.Time
}

// NewPresence returns a Presence. It judges silence and writes to the store only while Run runs.
func NewPresence(c PresenceConfig) *Presence {
	heartbeat := cmp.Or(c.Heartbeat, DefaultHeartbeat)
	f := &Presence{
		store: c.Store, cluster: c.Cluster, heartbeat: heartbeat, log: cmp.Or(c.Logger, slog.New(slog.DiscardHandler)),
		feed: newStatusFeed(c.Store, c.Cluster), wake: notify.New(), survey: notify.New(),
		clock:  presence.Clock{Tick: min(max(heartbeat/10, 10*time.Millisecond), time.Second)},
		claims: map[Server]*Claim{}, dirty: map[*Claim]struct{}{}, connecting: map[Server]int{},
	}
	c.Cluster.Advertise(f.countConnections)
	return f
}

// Heartbeat returns the interval that agents are given.
func (f *Presence) Heartbeat() time.Duration { return f.heartbeat }

// Run keeps the claims until ctx ends. It then records the connections that have closed.
func (f *Presence) Run(ctx context.Context) error {
	for p := range store.Partition(store.Partitions) {
		defer f.store.Subscribe(p, gatewayTopic(f.cluster.ID()), f.onHint)()
	}
	var wg sync.WaitGroup
	wg.Go(func() { every(ctx, f.clock.Tick, nil, f.tick) })
	wg.Go(func() { every(ctx, min(f.heartbeat/2, time.Second), f.wake, func() { f.writeDirty(ctx) }) })
	wg.Go(func() { every(ctx, surveyBeats*f.heartbeat, f.survey, func() { f.surveyClaims(ctx) }) })
	for ctx.Err() == nil {
		changed := f.cluster.Changed()
		f.survey.Notify()
		select {
		case <-ctx.Done():
		case <-changed:
		}
	}
	wg.Wait()

	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 3*time.Second)
	defer cancel()
	f.writeDirty(ctx)
	return nil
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
func (f *Presence) countConnections(g *recordv1.Gateway) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, c := range f.claims {
		if c.end != nil && c.record == nil {
			g.Connections++
		}
	}
}

// latestStatus returns what the agent's last heartbeat said, or nil if this gateway has
// nothing newer than the store.
func (f *Presence) latestStatus(r *recordv1.Agent) *recordv1.Status {
	f.mu.Lock()
	defer f.mu.Unlock()
	if c := f.claims[serverOf(r)]; c != nil && c.Fence == r.GetFence() && !c.seen.IsZero() {
		return c.status()
	}
	return nil
}
