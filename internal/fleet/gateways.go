package fleet

import (
	"context"
	"crypto/sha256"
	"maps"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/base/version"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
)

// membership is what this gateway knows of the others. They agree on nothing: two
// may briefly own one partition, and fencing and conditional commits make that safe.
type membership struct {
	peers    map[string]*peer
	disowned [store.Partitions]bool
	watched  map[string]bool // tenants whose heartbeats a peer wants
	draining bool
	listed   bool // the store had this gateway's record when last read

	storeErr error
	// lostAt is when reads began to fail, and zero while they work.
	lostAt time.Time
}

type peer struct {
	record  *recordv1.Gateway
	version store.Version
	heard   time.Duration
}

func (m *membership) alive(id string) bool { return m.peers[id] != nil }

func (f *Fleet) beatInterval() time.Duration { return min(f.Heartbeat/2, time.Second) }

// deadAfter is how long a gateway's record must stay unchanged, on the observer's
// own clock, before the others take over.
func (f *Fleet) deadAfter() time.Duration { return max(10*f.beatInterval(), 3*time.Second) }

// ID names this gateway for as long as its process runs.
func (f *Fleet) ID() string { return f.id }

// Join announces this gateway. It comes before the first agent is let in.
func (f *Fleet) Join(ctx context.Context) error {
	f.beat(ctx)
	return f.StoreErr()
}

func (f *Fleet) beat(ctx context.Context) {
	err := f.readMembers(ctx)
	reached := err == nil
	if reached && f.Store.Shared() {
		err = f.announce(ctx)
	}
	if ctx.Err() != nil {
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	m := &f.members
	if reached {
		m.lostAt = time.Time{}
	} else if m.lostAt.IsZero() {
		m.lostAt = time.Now()
	}
	switch {
	case err != nil && m.storeErr == nil:
		f.Logger.Error("the store is away; streams stay up, and new jobs are refused until it is back", "error", err)
	case err == nil && m.storeErr != nil:
		f.Logger.Info("the store is back")
		for _, p := range m.peers {
			p.heard = f.clock.Mark()
		}
		poke(f.survey)
	}
	m.storeErr = err
}

func (f *Fleet) readMembers(ctx context.Context) error {
	records, err := f.Store.Scan(ctx, store.System, store.Range{Prefix: gatewayPrefix, Limit: paging.PageSize})
	if err != nil {
		return err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	m := &f.members
	peers, watched, listed := map[string]*peer{}, map[string]bool{}, false
	for _, r := range records {
		id := strings.TrimPrefix(r.Key, gatewayPrefix)
		if id == f.id {
			listed = true
			continue
		}
		p := m.peers[id]
		if p == nil || p.version != r.Version {
			p = &peer{record: new(recordv1.Gateway), version: r.Version, heard: f.clock.Mark()}
			if err := store.Decode(r, p.record); err != nil {
				return err
			}
		}
		peers[id] = p
		for _, tenant := range p.record.GetWatchedTenants() {
			watched[tenant] = true
		}
	}
	same := listed == m.listed && maps.EqualFunc(peers, m.peers, func(_, _ *peer) bool { return true })
	m.peers, m.watched, m.listed = peers, watched, listed
	if !same {
		ids := append(slices.Collect(maps.Keys(peers)), f.id)
		for p := range m.disowned {
			m.disowned[p] = owner(ids, byte(p)) != f.id
		}
		poke(f.survey)
	}
	return nil
}

// owner picks a partition's gateway so that few partitions move when one comes
// or goes.
func owner(ids []string, partition byte) string {
	rank := func(id string) string {
		sum := sha256.Sum256(append([]byte(id), partition))
		return string(sum[:])
	}
	return slices.MaxFunc(ids, func(a, b string) int { return strings.Compare(rank(a), rank(b)) })
}

// announce renews this gateway's record, and removes those that have stood still.
func (f *Fleet) announce(ctx context.Context) error {
	f.mu.Lock()
	self := f.self()
	dead := map[string]store.Version{}
	for id, p := range f.members.peers {
		if f.clock.Since(p.heard) > f.deadAfter() {
			dead[id] = p.version
		}
	}
	f.mu.Unlock()
	for id, version := range dead {
		key := gatewayPrefix + id
		err := f.Store.Commit(ctx, store.Commit{
			ID: store.NewVersion(), Partition: store.System,
			Checks: []store.Check{{Key: key, Version: version}}, Writes: []store.Write{{Key: key, Delete: true}},
		})
		if err == nil {
			f.Logger.Warn("a gateway has stopped answering; the others take over its agents", "gateway_id", id)
		}
	}
	return store.Update(ctx, f.Store, store.System, func(tx *store.Txn) error {
		tx.Save(gatewayPrefix+f.id, self)
		return nil
	})
}

func (f *Fleet) leave(ctx context.Context) {
	if !f.Store.Shared() {
		return
	}
	err := store.Update(ctx, f.Store, store.System, func(tx *store.Txn) error {
		tx.Delete(gatewayPrefix + f.id)
		return nil
	})
	if err != nil {
		f.Logger.Warn("could not sign off; the other gateways will notice by themselves", "error", err)
	}
}

func (f *Fleet) self() *recordv1.Gateway {
	g := &recordv1.Gateway{
		Id: f.id, Version: version.String(), StartedAt: timestamppb.New(f.started), Draining: f.members.draining,
		CredentialsGeneration: f.Generation(), WatchedTenants: slices.Collect(maps.Keys(f.watchers)),
	}
	for _, c := range f.claims {
		if c.end != nil && c.record == nil { // guests cannot be moved to even the load
			g.Connections++
		}
	}
	return g
}

// Gateways lists the live gateways, this one first.
func (f *Fleet) Gateways() []*recordv1.Gateway {
	f.mu.Lock()
	defer f.mu.Unlock()
	gateways := []*recordv1.Gateway{f.self()}
	for _, id := range slices.Sorted(maps.Keys(f.members.peers)) {
		gateways = append(gateways, f.members.peers[id].record)
	}
	return gateways
}

// Owns reports whether this gateway does a partition's background work just now.
func (f *Fleet) Owns(p store.Partition) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.members.storeErr == nil && !f.members.disowned[p]
}

// StoreErr is why the store cannot be used just now, or nil.
func (f *Fleet) StoreErr() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.members.storeErr
}

// Isolated reports whether this gateway has lost the store while others may still
// have it. They would take it for dead, so its agents should try them. A store
// that answers and cannot confirm writes, for want of a replica, fails all alike.
func (f *Fleet) Isolated() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	m := &f.members
	return !m.lostAt.IsZero() && len(m.peers) > 0 && time.Since(m.lostAt) > f.beatInterval()
}

// Drain tells the other gateways that this one takes no more agents.
func (f *Fleet) Drain() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.members.draining = true
}
