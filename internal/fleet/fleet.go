// Package fleet knows which agents exist, and where they are connected.
//
// An agent's newest connection holds its claim, which has a fencing number. Every
// write on the agent's behalf checks that number, so an old connection, or a
// gateway that was paused, can change nothing. Heartbeats update memory; the
// store sees only changes.
package fleet

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/google/uuid"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/fleet/presence"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// DefaultHeartbeat is the protocol's interval.
const DefaultHeartbeat = 10 * time.Second

const (
	online      = apiv1.AgentState_AGENT_STATE_ONLINE
	offline     = apiv1.AgentState_AGENT_STATE_OFFLINE
	quarantined = apiv1.AgentState_AGENT_STATE_QUARANTINED
	revoked     = apiv1.AgentState_AGENT_STATE_REVOKED
)

// Config is what a Fleet needs. Only Store is required.
type Config struct {
	Store store.Store
	// Heartbeat is the interval that agents are given.
	Heartbeat time.Duration
	// Generation reports the credentials that this gateway has loaded.
	Generation func() uint64
	Logger     *slog.Logger
}

// Fleet is one gateway's view of the agents and of the other gateways.
type Fleet struct {
	Config
	id      string
	started time.Time
	// wake tells the writer that there are dirty claims, and survey that all
	// claims should be compared with the store.
	wake, survey chan struct{}
	rosters      rosters

	mu         sync.Mutex // guards what follows, and every Claim's state
	clock      presence.Clock
	claims     map[Server]*Claim
	dirty      map[*Claim]struct{}
	connecting map[Server]int
	watchers   map[string]int // by tenant
	members    membership
	// Until crowdedUntil an agent may be away because it was told to be.
	crowdedUntil time.Time
}

// New returns a Fleet. Presence works only while Run runs.
func New(c Config) *Fleet {
	if c.Heartbeat == 0 {
		c.Heartbeat = DefaultHeartbeat
	}
	if c.Generation == nil {
		c.Generation = func() uint64 { return 0 }
	}
	if c.Logger == nil {
		c.Logger = slog.New(slog.DiscardHandler)
	}
	return &Fleet{
		Config: c, id: "gw-" + uuid.NewString()[24:], started: time.Now(),
		wake: make(chan struct{}, 1), survey: make(chan struct{}, 1),
		clock:  presence.Clock{Tick: min(max(c.Heartbeat/10, 10*time.Millisecond), time.Second)},
		claims: map[Server]*Claim{}, dirty: map[*Claim]struct{}{},
		connecting: map[Server]int{}, watchers: map[string]int{},
	}
}

// Run keeps the presence clocks and this gateway's sign of life until ctx ends.
func (f *Fleet) Run(ctx context.Context) error {
	for p := range store.Partition(store.Partitions) {
		defer f.Store.Subscribe(p, gatewayTopic(f.id), f.onHint)()
	}
	var wg sync.WaitGroup
	wg.Go(func() { every(ctx, f.clock.Tick, nil, f.tick) })
	wg.Go(func() { every(ctx, f.beatInterval(), nil, func() { f.beat(ctx) }) })
	wg.Go(func() { every(ctx, f.beatInterval(), f.wake, func() { f.writeDirty(ctx) }) })
	wg.Go(func() { every(ctx, surveyBeats*f.Heartbeat, f.survey, func() { f.surveyClaims(ctx) }) })
	wg.Go(func() { every(ctx, rosterIdle, nil, func() { f.rosters.drop(time.Now().Add(-rosterIdle)) }) })
	wg.Wait()
	f.rosters.drop(time.Now())

	// Whoever comes next finds the closed connections recorded, and need not wait
	// to learn that this gateway is gone.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 3*time.Second)
	defer cancel()
	f.writeDirty(ctx)
	f.leave(ctx)
	return nil
}

// every calls f at once, and then at each interval or wake-up.
func every(ctx context.Context, interval time.Duration, wake <-chan struct{}, f func()) {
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

func poke(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// Caller is who asks, as far as the fleet cares.
type Caller struct {
	TenantID, Actor string
	// MaySee, if set, hides the agents whose labels it refuses.
	MaySee func(labels map[string]string) bool
}

func (c Caller) sees(r *recordv1.Agent) bool {
	return !r.GetDecommissioned() && (c.MaySee == nil || c.MaySee(Labels(r.GetAgent())))
}

// Record reads an agent as it is stored, even a revoked or decommissioned one.
func (f *Fleet) Record(ctx context.Context, tenantID, serverID string) (*recordv1.Agent, error) {
	server, r := Server{tenantID, serverID}, new(recordv1.Agent)
	found, err := store.Load(ctx, f.Store, server.Partition(), server.Key(), r)
	if err != nil {
		return nil, err
	}
	if !found {
		return nil, NoSuchAgent(serverID)
	}
	return r, nil
}

// NoSuchAgent is the error for a name that the caller's fleet does not have.
func NoSuchAgent(name string) error {
	return fault.New(fault.NotFound, "no agent has the name or ID %.300q; `yakgate agent list` shows them", name)
}
