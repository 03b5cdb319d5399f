// Package cluster knows which gateways share the store, and divides the partitions'
// background work among them.
//
// Each gateway renews a record in the store and reads the others'. There is no consensus,
// so two gateways may briefly own the same partition. Ownership only saves effort: every
// step of the background work is a conditional commit, and is safe to try twice.
package cluster

import (
	"cmp"
	"context"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/google/uuid"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/metric/noop"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/base/version"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
)

// memberPrefix begins the key of each recordv1.Gateway, in the system partition.
const memberPrefix = "gateway/"

// IsMemberKey reports whether a record only says that a gateway is running. A backup
// leaves such records out.
func IsMemberKey(key string) bool { return strings.HasPrefix(key, memberPrefix) }

// Config is what a Cluster needs. Only Store is required.
type Config struct {
	Store store.Store
	// Interval is how often this gateway renews its record. The default is one second.
	Interval time.Duration
	Meter    metric.Meter
	Logger   *slog.Logger
}

// Cluster is one gateway's view of the gateways that share its store. It owns every
// partition until it has seen another gateway.
type Cluster struct {
	config  Config
	id      string
	started time.Time

	// readMu makes reads of the members take turns, so an older one never replaces a newer.
	readMu sync.Mutex
	// lastBeat is when the peers' silence was last counted. Only beat uses it.
	lastBeat time.Time

	mu          sync.Mutex // guards the fields below, and those of each peer
	peers       map[string]*peer
	disowned    [store.Partitions]bool
	listed      bool // the store had this gateway's record at the last read
	draining    bool
	storeErr    error
	storeFull   bool      // the log last said that the store is full
	fullLogged  time.Time // when it last said so
	unannounced bool      // the store had no room for this gateway's record at the last beat
	unreadSince time.Time // when reads began to fail, and zero while they work
	changed     chan struct{}
	describers  []func(*recordv1.Gateway)
}

type peer struct {
	record  *recordv1.Gateway
	version store.Version
	// silence is how long this gateway has seen the record unchanged.
	silence time.Duration
}

// New returns a Cluster. Other gateways learn of it through Join and Run.
func New(c Config) *Cluster {
	c.Interval = cmp.Or(c.Interval, time.Second)
	c.Logger = cmp.Or(c.Logger, slog.New(slog.DiscardHandler))
	if c.Meter == nil {
		c.Meter = noop.Meter{}
	}
	return &Cluster{config: c, id: "gw-" + uuid.NewString()[24:], started: time.Now(), changed: make(chan struct{})}
}

// ID names this gateway for as long as its process runs.
func (c *Cluster) ID() string { return c.id }

// Advertise adds a function that fills in part of the record that other gateways read.
func (c *Cluster) Advertise(describe func(*recordv1.Gateway)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.describers = append(c.describers, describe)
}

// Join announces this gateway. Call it before the first agent is accepted.
func (c *Cluster) Join(ctx context.Context) error {
	c.beat(ctx)
	return c.StoreErr()
}

// Run renews this gateway's record, and reads the others', until ctx ends.
func (c *Cluster) Run(ctx context.Context) error {
	ticker := time.NewTicker(c.config.Interval)
	defer ticker.Stop()
	for ctx.Err() == nil {
		c.beat(ctx)
		select {
		case <-ctx.Done():
		case <-ticker.C:
		}
	}
	return nil
}

// Leave deletes this gateway's record, so that the others take over its work at once.
// Call it after Run has returned.
func (c *Cluster) Leave(ctx context.Context) {
	if !c.config.Store.Shared() {
		return
	}
	err := store.Update(ctx, c.config.Store, store.System, func(tx *store.Txn) error {
		tx.Delete(memberPrefix + c.id)
		return nil
	})
	if err != nil {
		c.config.Logger.Warn("could not leave the cluster; the other gateways will notice by themselves", "error", err)
	}
}

func (c *Cluster) beat(ctx context.Context) {
	readErr := c.Refresh(ctx)
	err := readErr
	if err == nil && c.config.Store.Shared() {
		c.removeDeadPeers(ctx)
		err = c.announce(store.WithReserve(ctx))
	}
	if ctx.Err() == nil {
		c.setStoreHealth(readErr == nil, err)
		c.noteStoreFull(c.config.Store.Full())
	}
}

// Refresh reads the other gateways' records now.
func (c *Cluster) Refresh(ctx context.Context) error {
	c.readMu.Lock()
	defer c.readMu.Unlock()
	records, err := c.config.Store.Scan(ctx, store.System, store.Range{Prefix: memberPrefix, Limit: paging.PageSize})
	if err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	peers := map[string]*peer{}
	listed := false
	for _, r := range records {
		id := strings.TrimPrefix(r.Key, memberPrefix)
		if id == c.id {
			listed = true
			continue
		}
		peers[id] = c.peers[id]
		if peers[id] == nil || peers[id].version != r.Version {
			peers[id] = &peer{record: new(recordv1.Gateway), version: r.Version}
			if err := store.Decode(r, peers[id].record); err != nil {
				return err
			}
		}
	}
	sameMembers := listed == c.listed && maps.EqualFunc(peers, c.peers, func(_, _ *peer) bool { return true })
	c.peers = peers
	c.listed = listed
	if !sameMembers {
		ids := append(slices.Collect(maps.Keys(peers)), c.id)
		for p := range c.disowned {
			c.disowned[p] = owner(ids, byte(p)) != c.id
		}
		c.notifyChange()
	}
	return nil
}

// removeDeadPeers deletes the records that have stayed unchanged for too long. Silence is
// measured on this gateway's own clock. One gap between beats counts for a fifth of the
// limit at most, so a pause of this gateway does not make the others look dead.
func (c *Cluster) removeDeadPeers(ctx context.Context) {
	deadAfter := max(10*c.config.Interval, 3*time.Second)
	now := time.Now()
	gap := min(now.Sub(c.lastBeat), deadAfter/5)
	c.lastBeat = now

	dead := map[string]store.Version{}
	c.mu.Lock()
	for id, p := range c.peers {
		if c.storeErr != nil || c.unannounced {
			p.silence = 0 // The peer may have been unable to write too.
		}
		if p.silence > deadAfter {
			dead[id] = p.version
		}
		p.silence += gap
	}
	c.mu.Unlock()

	for id, version := range dead {
		key := memberPrefix + id
		err := c.config.Store.Commit(ctx, store.Commit{
			ID: store.NewVersion(), Partition: store.System,
			Checks: []store.Check{{Key: key, Version: version}}, Writes: []store.Write{{Key: key, Delete: true}},
		})
		if err == nil {
			c.config.Logger.Warn("a gateway has stopped answering; the others take over its agents", "gateway_id", id)
		}
	}
}

func (c *Cluster) announce(ctx context.Context) error {
	self := c.Self()
	return store.Update(ctx, c.config.Store, store.System, func(tx *store.Txn) error {
		tx.Save(memberPrefix+c.id, self)
		return nil
	})
}

// Self describes this gateway as the others see it.
func (c *Cluster) Self() *recordv1.Gateway {
	c.mu.Lock()
	self := &recordv1.Gateway{Id: c.id, Version: version.String(), StartedAt: timestamppb.New(c.started), Draining: c.draining}
	describers := c.describers
	c.mu.Unlock()
	// A describer takes locks of its own, under which it may call this Cluster.
	for _, describe := range describers {
		describe(self)
	}
	return self
}

// Gateways lists the live gateways, this one first.
func (c *Cluster) Gateways() []*recordv1.Gateway {
	gateways := []*recordv1.Gateway{c.Self()}
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, id := range slices.Sorted(maps.Keys(c.peers)) {
		gateways = append(gateways, c.peers[id].record)
	}
	return gateways
}

// HasPeer reports whether another gateway with this ID is alive.
func (c *Cluster) HasPeer(id string) bool {
	return c.AnyPeer(func(g *recordv1.Gateway) bool { return g.GetId() == id })
}

// AnyPeer reports whether the record of some other live gateway matches.
func (c *Cluster) AnyPeer(matches func(*recordv1.Gateway) bool) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, p := range c.peers {
		if matches(p.record) {
			return true
		}
	}
	return false
}

// Drain tells the other gateways that this one takes no more agents.
func (c *Cluster) Drain() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.draining = true
}

// Changed returns a channel that is closed when next a gateway joins or leaves, or the
// store fails or recovers.
func (c *Cluster) Changed() <-chan struct{} {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.changed
}

// notifyChange is called with mu held.
func (c *Cluster) notifyChange() {
	close(c.changed)
	c.changed = make(chan struct{})
}
