package summary

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"
	"unique"

	"golang.org/x/sync/errgroup"

	"github.com/yakgate/yakgate/internal/base/backoff"
	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
)

const (
	// idleTime is the least time that a tenant stays cached after its last use.
	idleTime = 2 * time.Minute
	// sweepInterval is how often all agents are read again, in case a hint was lost.
	sweepInterval = 30 * time.Second
	// maxHints is how many changed agents are read by key. Past it, all agents are read.
	maxHints = 2000
)

// Cache holds the agents of each tenant whose summary was asked for lately.
type Cache struct {
	store     store.Store
	directory *fleet.Directory

	mu       sync.Mutex // guards byTenant, and the field used of each tenantCache
	byTenant map[string]*tenantCache
}

// New returns an empty Cache.
func New(s store.Store, directory *fleet.Directory) *Cache {
	return &Cache{store: s, directory: directory, byTenant: map[string]*tenantCache{}}
}

// Run drops the tenants that nobody looks at, until ctx ends.
func (c *Cache) Run(ctx context.Context) error {
	for backoff.Sleep(ctx, idleTime) == nil {
		c.drop(time.Now().Add(-idleTime))
	}
	c.drop(time.Now())
	return nil
}

// tenantCache is what a summary needs to know of each agent of a tenant. It reads them
// once, and then only those that hints say have changed.
type tenantCache struct {
	tenantID    string
	used        time.Time
	unsubscribe []func()

	hintsMu sync.Mutex // guards hinted and missed
	hinted  map[string]struct{}
	missed  bool

	mu      sync.Mutex // guards the fields below, and is held while the store is read
	swept   time.Time
	members map[string]*member // by server ID
	sorted  []*member          // nil if members has changed
	views   map[viewKey]*view
}

type label struct{ key, value string }

// member is one agent. It is never changed, and agents share the memory of equal labels.
type member struct {
	id, name  string
	version   store.Version
	condition int // an index of conditions
	labels    []unique.Handle[label]
}

func (c *Cache) get(tenantID string) *tenantCache {
	c.mu.Lock()
	defer c.mu.Unlock()
	r := c.byTenant[tenantID]
	if r == nil {
		r = &tenantCache{tenantID: tenantID, hinted: map[string]struct{}{}}
		for p := range store.Partition(store.Partitions) {
			r.unsubscribe = append(r.unsubscribe, c.store.Subscribe(p, fleet.ChangesTopic, r.onHint))
		}
		c.byTenant[tenantID] = r
	}
	r.used = time.Now()
	return r
}

// drop forgets the tenants that have not been used since a time.
func (c *Cache) drop(since time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for tenantID, r := range c.byTenant {
		if !r.used.After(since) {
			delete(c.byTenant, tenantID)
			for _, cancel := range r.unsubscribe {
				cancel()
			}
		}
	}
}

func (r *tenantCache) onHint(w store.Wake) {
	r.hintsMu.Lock()
	defer r.hintsMu.Unlock()
	if w.Missed || len(r.hinted) >= maxHints {
		r.missed = true
	} else if server := fleet.ServerOfKey(string(w.Payload)); server.TenantID == r.tenantID {
		r.hinted[server.ID] = struct{}{}
	}
}

// refresh brings the members up to date. Its caller holds mu.
func (r *tenantCache) refresh(ctx context.Context, s store.Store) (err error) {
	r.hintsMu.Lock()
	hinted, missed := r.hinted, r.missed
	r.hinted, r.missed = map[string]struct{}{}, false
	r.hintsMu.Unlock()
	defer func() {
		if err != nil {
			r.swept = time.Time{} // The hints were taken above, so read everything next time.
		}
	}()
	if missed || time.Since(r.swept) > sweepInterval {
		return r.sweep(ctx, s)
	}
	records, err := fleet.GetEach(ctx, s, r.tenantID, slices.Collect(maps.Keys(hinted)), fleet.Server.Key)
	if err != nil {
		return err
	}
	for id := range hinted {
		m, err := r.memberOf(records[id])
		if err != nil {
			return err
		}
		r.members[id] = m
		r.sorted = nil
		if m == nil {
			delete(r.members, id)
		}
	}
	return nil
}

func (r *tenantCache) sweep(ctx context.Context, s store.Store) error {
	var found [store.Partitions][]*member
	group, ctx := errgroup.WithContext(ctx)
	for p := range store.Partition(store.Partitions) {
		group.Go(func() error {
			for record, err := range store.All(ctx, s, p, store.Range{Prefix: fleet.AgentsOf(r.tenantID), Limit: paging.PageSize}) {
				var m *member
				if err == nil {
					m, err = r.memberOf(record)
				}
				if err != nil {
					return err
				}
				if m != nil {
					found[p] = append(found[p], m)
				}
			}
			return nil
		})
	}
	if err := group.Wait(); err != nil {
		return err
	}
	all := slices.Concat(found[:]...)
	r.members = make(map[string]*member, len(all))
	r.sorted = nil
	r.swept = time.Now()
	for _, m := range all {
		r.members[m.id] = m
	}
	return nil
}

// memberOf returns nil for an agent that does not exist or is decommissioned.
func (r *tenantCache) memberOf(record store.Record) (*member, error) {
	if record.Version == 0 {
		return nil, nil
	}
	if known := r.members[fleet.ServerOfKey(record.Key).ID]; known != nil && known.version == record.Version {
		return known, nil
	}
	stored := new(recordv1.Agent)
	if err := store.Decode(record, stored); err != nil || stored.GetDecommissioned() {
		return nil, err
	}
	a := stored.GetAgent()
	m := &member{id: a.GetServerId(), name: a.GetName(), version: record.Version, condition: conditionOf(a.GetState(), a.GetConnected())}
	for key, value := range fleet.Labels(a) {
		m.labels = append(m.labels, unique.Make(label{key, value}))
	}
	return m, nil
}

// inOrder returns the members, in the order of conditions and then by name. Its caller holds mu.
func (r *tenantCache) inOrder() []*member {
	if r.sorted == nil {
		r.views = map[viewKey]*view{}
		r.sorted = slices.SortedFunc(maps.Values(r.members), func(a, b *member) int {
			if a.condition != b.condition {
				return a.condition - b.condition
			}
			return cmp.Or(strings.Compare(a.name, b.name), strings.Compare(a.id, b.id))
		})
	}
	return r.sorted
}

func (m *member) label(key string) string {
	for _, l := range m.labels {
		if l := l.Value(); l.key == key {
			return l.value
		}
	}
	return ""
}
