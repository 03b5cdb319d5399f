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
)

const (
	// rosterIdle is how long a roster outlasts its last use, at least.
	rosterIdle = 2 * time.Minute
	// rosterSweep is how long a lost hint can leave a roster wrong.
	rosterSweep = 30 * time.Second
	// rosterHints is how many changed agents are read one by one, in place of all.
	rosterHints = 2000
)

// Cache holds a roster for each tenant whose fleet somebody has lately looked at.
type Cache struct {
	store     store.Store
	directory *fleet.Directory

	mu       sync.Mutex // guards byTenant, and each roster's used
	byTenant map[string]*roster
}

// New returns an empty Cache.
func New(s store.Store, directory *fleet.Directory) *Cache {
	return &Cache{store: s, directory: directory, byTenant: map[string]*roster{}}
}

// Run drops the tenants that nobody looks at, until ctx ends.
func (f *Cache) Run(ctx context.Context) error {
	for backoff.Sleep(ctx, rosterIdle) == nil {
		f.drop(time.Now().Add(-rosterIdle))
	}
	f.drop(time.Now())
	return nil
}

// roster is what a summary needs to know of each agent of a tenant. It reads them
// once, and then only those that hints say have changed.
type roster struct {
	tenantID    string
	used        time.Time
	unsubscribe []func()

	hintsMu sync.Mutex // guards the next two
	hinted  map[string]struct{}
	missed  bool

	mu      sync.Mutex // guards the rest, and is held while the store is read
	swept   time.Time
	members map[string]*member // by server ID
	sorted  []*member          // nil if members has changed
	views   map[viewKey]*view
}

type label struct{ key, value string }

// member never changes.
type member struct {
	id, name  string
	version   store.Version
	condition int // an index of conditions
	labels    []unique.Handle[label]
}

func (f *Cache) get(tenantID string) *roster {
	f.mu.Lock()
	defer f.mu.Unlock()
	r := f.byTenant[tenantID]
	if r == nil {
		r = &roster{tenantID: tenantID, hinted: map[string]struct{}{}}
		for p := range store.Partition(store.Partitions) {
			r.unsubscribe = append(r.unsubscribe, f.store.Subscribe(p, fleet.ChangesTopic, r.onHint))
		}
		f.byTenant[tenantID] = r
	}
	r.used = time.Now()
	return r
}

// drop forgets the rosters that have not been used since a time.
func (f *Cache) drop(since time.Time) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for tenantID, r := range f.byTenant {
		if !r.used.After(since) {
			delete(f.byTenant, tenantID)
			for _, cancel := range r.unsubscribe {
				cancel()
			}
		}
	}
}

func (r *roster) onHint(w store.Wake) {
	r.hintsMu.Lock()
	defer r.hintsMu.Unlock()
	if w.Missed || len(r.hinted) >= rosterHints {
		r.missed = true
	} else if server := fleet.ServerOfKey(string(w.Payload)); server.TenantID == r.tenantID {
		r.hinted[server.ID] = struct{}{}
	}
}

// refresh brings the members up to date. Its caller holds mu.
func (r *roster) refresh(ctx context.Context, s store.Store) (err error) {
	r.hintsMu.Lock()
	hinted, missed := r.hinted, r.missed
	r.hinted, r.missed = map[string]struct{}{}, false
	r.hintsMu.Unlock()
	defer func() {
		if err != nil {
			r.swept = time.Time{} // the hints are spent
		}
	}()
	if missed || time.Since(r.swept) > rosterSweep {
		return r.sweep(ctx, s)
	}
	records, err := fleet.GetEach(ctx, s, r.tenantID, slices.Collect(maps.Keys(hinted)), fleet.Server.Key)
	if err != nil {
		return err
	}
	skim := skimmer{}
	for id := range hinted {
		m, err := r.memberOf(records[id], skim)
		if err != nil {
			return err
		}
		if r.members[id], r.sorted = m, nil; m == nil {
			delete(r.members, id)
		}
	}
	return nil
}

func (r *roster) sweep(ctx context.Context, s store.Store) error {
	var found [store.Partitions][]*member
	group, ctx := errgroup.WithContext(ctx)
	for p := range store.Partition(store.Partitions) {
		group.Go(func() error {
			skim := skimmer{}
			for record, err := range store.All(ctx, s, p, store.Range{Prefix: fleet.AgentsOf(r.tenantID), Limit: paging.PageSize}) {
				var m *member
				if err == nil {
					m, err = r.memberOf(record, skim)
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
	r.members, r.sorted, r.swept = make(map[string]*member, len(all)), nil, time.Now()
	for _, m := range all {
		r.members[m.id] = m
	}
	return nil
}

// memberOf is nil for an agent that is not in the fleet.
func (r *roster) memberOf(record store.Record, skim skimmer) (*member, error) {
	if record.Version == 0 {
		return nil, nil
	}
	if known := r.members[fleet.ServerOfKey(record.Key).ID]; known != nil && known.version == record.Version {
		return known, nil
	}
	return skim.member(record)
}

// inOrder returns the members, the worst off first. Its caller holds mu.
func (r *roster) inOrder() []*member {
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
