package rollout

import (
	"cmp"
	"context"
	"encoding/hex"
	"maps"
	"slices"
	"strings"
	"sync"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/selector"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/rollout/document"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// catalog is a tenant's items at one instant. It never changes.
type catalog struct {
	revision store.Version
	// entries are sorted by name. open holds the entries that have an open roll-out.
	entries, open []*entry
	// slots holds the entries that compete for each slot.
	slots map[slot][]*entry
}

// slot is a kind and a path on an agent. An agent has at most one item in each slot.
type slot struct {
	kind Kind
	name string
}

func slotOf(kind Kind, name string) slot {
	if kinds[kind].onePerAgent {
		name = ""
	}
	return slot{kind, name}
}

// entry is an item in a catalog.
type entry struct {
	*apiv1.Item
	version store.Version
	// stable is what is in force, and candidate is what the open roll-out brings.
	stable, candidate *offer
	// reached holds the servers whose wave of the open roll-out has started.
	reached map[string]bool
}

func (e *entry) slot() slot { return slotOf(Kind(e.GetKind()), e.GetPath()) }

// offer is an assignment, ready to be matched. The nil offer matches no agent.
type offer struct {
	Item
	of       *entry
	selector selector.Selector
	priority int32
	// assignment is what the offer was made from, and digest is that of its version.
	assignment *apiv1.Assignment
	digest     string
}

// rolloutID names the roll-out that brings the offer, or that put it in force.
func (o *offer) rolloutID() string {
	if o == o.of.candidate {
		return o.of.GetRolloutId()
	}
	return assignedBy(o.of.Item)
}

func (o *offer) tag() Tag {
	if o == nil {
		return 0
	}
	return o.Tag()
}

// offerTo is what the item offers an agent, with or without its open roll-out's change.
func (e *entry) offerTo(labels map[string]string, changed bool) *offer {
	o := e.stable
	if changed {
		o = e.candidate
	}
	if o == nil || !o.selector.Matches(labels) {
		return nil
	}
	return o
}

// winner returns what an agent should have in a slot. Of several offers the highest priority wins, and
// then the first name. If toggled is not nil, winner answers a what-if: it takes that entry's open
// roll-out to have reached the agent if it has not, and not to have reached it if it has.
func (c *catalog) winner(at slot, a *apiv1.Agent, labels map[string]string, toggled *entry) (best *offer) {
	for _, e := range c.slots[at] {
		reached := e.reached[a.GetServerId()]
		if e == toggled {
			reached = !reached
		}
		if o := e.offerTo(labels, reached); o != nil && (best == nil || o.priority > best.priority) {
			best = o
		}
	}
	return best
}

// Desired returns what a server should have. For a revoked or quarantined server it returns
// an error, because an empty answer would remove the server's items.
func (s *Service) Desired(ctx context.Context, server fleet.Server) (Items, error) {
	record, err := s.Fleet.Record(ctx, server.TenantID, server.ID)
	if err != nil {
		return nil, err
	}
	a := record.GetAgent()
	if state := a.GetState(); state == apiv1.AgentState_AGENT_STATE_REVOKED || state == apiv1.AgentState_AGENT_STATE_QUARANTINED {
		return nil, fault.New(fault.WrongState, "%s is revoked or quarantined, and gets no configuration", a.GetName())
	}
	c, err := s.catalog(ctx, server.TenantID)
	if err != nil {
		return nil, err
	}
	var items Items
	labels := fleet.Labels(a)
	for at := range c.slots {
		if o := c.winner(at, a, labels, nil); o != nil && at.kind.TakenBy(a) {
			items = append(items, o.Item)
		}
	}
	slices.SortFunc(items, func(a, b Item) int { return cmp.Or(cmp.Compare(a.Kind, b.Kind), cmp.Compare(a.Name, b.Name)) })
	return items, nil
}

// RemovalRepeatedAt returns when an operator last asked to repeat the failed removals of a file from an agent.
// It returns nil if none has. An item's request counts only for the agents in its scope.
func (s *Service) RemovalRepeatedAt(ctx context.Context, a *apiv1.Agent, path string) (last *timestamppb.Timestamp, _ error) {
	c, err := s.catalog(ctx, a.GetTenantId())
	if err != nil {
		return nil, err
	}
	for _, e := range c.slots[slotOf(File, path)] {
		scope, err := selector.Parse(e.GetScope())
		if err != nil {
			return nil, err
		}
		if at := e.GetRestoreRepeatedAt(); at.AsTime().After(last.AsTime()) && scope.Matches(fleet.Labels(a)) {
			last = at
		}
	}
	return last, nil
}

type cached struct {
	mu      sync.Mutex // held while loading, so that concurrent callers share one load
	catalog *catalog
}

func (s *Service) catalog(ctx context.Context, tenant string) (*catalog, error) {
	records, err := s.Store.Get(ctx, store.PartitionOf(tenant), revisionPrefix+tenant)
	if err != nil {
		return nil, err
	}
	if records[0].Version == 0 {
		return new(catalog), nil
	}
	return s.catalogAt(ctx, tenant, records[0].Version)
}

// catalogAt returns a catalog that is at least as new as a revision.
func (s *Service) catalogAt(ctx context.Context, tenant string, revision store.Version) (*catalog, error) {
	s.mu.Lock()
	if s.catalogs[tenant] == nil {
		s.catalogs[tenant] = &cached{catalog: new(catalog)}
	}
	cache := s.catalogs[tenant]
	s.mu.Unlock()

	cache.mu.Lock()
	defer cache.mu.Unlock()
	if cache.catalog.revision == revision {
		return cache.catalog, nil
	}
	records, err := s.Store.Scan(ctx, store.PartitionOf(tenant), store.Range{Prefix: itemPrefix(tenant), Limit: MaxItems})
	if err != nil {
		return nil, err
	}
	old := map[string]*entry{}
	for _, e := range cache.catalog.entries {
		old[refOf(tenant, e.GetKind(), e.GetName()).key()] = e
	}
	c := &catalog{revision: revision, slots: map[slot][]*entry{}}
	for _, record := range records {
		e := old[record.Key]
		if e == nil || e.version != record.Version {
			e, err = s.loadEntry(ctx, tenant, record, e)
			if err != nil {
				return nil, err
			}
		}
		c.entries = append(c.entries, e)
		c.slots[e.slot()] = append(c.slots[e.slot()], e)
		if isOpen(e.GetRolloutState()) {
			c.open = append(c.open, e)
		}
	}
	cache.catalog = c
	return c, nil
}

// loadEntry decodes an item, and reads its texts and its started waves. It does not read again the waves
// that old has. old may be nil.
func (s *Service) loadEntry(ctx context.Context, tenant string, record store.Record, old *entry) (e *entry, err error) {
	e = &entry{Item: new(apiv1.Item), version: record.Version, reached: map[string]bool{}}
	if err := macrecord.Decode(s.Keys, record.Key, record.Value, e.Item); err != nil {
		return nil, err
	}
	e.stable, err = s.loadOffer(ctx, tenant, e, e.GetAssignment())
	if err != nil || !isOpen(e.GetRolloutState()) {
		return e, err
	}
	var known uint32
	sameRollout := old != nil && old.GetRolloutId() == e.GetRolloutId() && isOpen(old.GetRolloutState())
	if sameRollout && old.GetRolloutWave() <= e.GetRolloutWave() {
		known = old.GetRolloutWave()
		e.reached = maps.Clone(old.reached)
	}
	for n := known + 1; n <= e.GetRolloutWave(); n++ {
		wave, err := s.wave(ctx, tenant, e.GetRolloutId(), n)
		if err != nil {
			return nil, err
		}
		for _, t := range wave.GetTargets() {
			e.reached[t.GetServerId()] = true
		}
	}
	e.candidate, err = s.loadOffer(ctx, tenant, e, e.GetCandidate())
	return e, err
}

func (s *Service) loadOffer(ctx context.Context, tenant string, e *entry, a *apiv1.Assignment) (*offer, error) {
	if a == nil {
		return nil, nil
	}
	v, err := findVersion(e.Item, a.GetVersion())
	if err != nil {
		return nil, err
	}
	o := &offer{of: e, priority: a.GetPriority(), assignment: a, digest: v.GetDigest()}
	o.Item = Item{Kind: Kind(e.GetKind()), Name: e.GetPath(), Version: v.GetVersion(), Again: a.GetAttempt() != ""}
	parts := []string{e.GetKind(), e.GetPath(), v.GetDigest(), a.GetAttempt()}
	if kinds[o.Kind].class == configs {
		o.ContentType = document.Format(v.GetFormat()).ContentType()
		o.Body, err = s.body(ctx, refOf(tenant, e.GetKind(), e.GetName()), v)
	} else {
		parts = append(parts, v.GetVersion(), string(v.GetSignature()))
		o.Size, o.Signature = v.GetSize(), v.GetSignature()
		o.SHA256, err = hex.DecodeString(v.GetDigest())
	}
	if err != nil {
		return nil, err
	}
	o.Hash = s.Keys.DeriveID("item", []byte(strings.Join(parts, "\x00")))
	o.selector, err = selector.Parse(a.GetSelector())
	return o, err
}

// findVersion finds a version of an item. An empty version means the newest.
func findVersion(item *apiv1.Item, version string) (*apiv1.ItemVersion, error) {
	var known []string
	for _, v := range slices.Backward(item.GetVersions()) {
		if version == "" || strings.EqualFold(v.GetVersion(), version) {
			return v, nil
		}
		known = append(known, v.GetVersion())
	}
	return nil, fault.New(fault.NotFound,
		"%s has no version %.140q; it has %.300s",
		item.GetName(), version, cmp.Or(strings.Join(known, ", "), "none"))
}

func (c *catalog) find(match func(*entry) bool) *entry {
	if i := slices.IndexFunc(c.entries, match); i >= 0 {
		return c.entries[i]
	}
	return nil
}
