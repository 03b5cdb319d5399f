package count

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// agent is what one version of an agent's record adds to the totals.
type agent struct {
	version                 store.Version
	state                   apiv1.AgentState
	decommissioned          bool
	agentExpiry, siteExpiry time.Time
	problems                []apiv1.ProblemKind
}

// partition keeps the totals of one partition. Only onHint may run without the Counter's mu.
type partition struct {
	store       store.Store
	number      store.Partition
	unsubscribe func()

	agents map[string]agent // by key
	totals Totals
	// sweptAt is zero if the next refresh must check every agent.
	sweptAt time.Time

	hintsMu sync.Mutex // guards hinted and missed
	hinted  map[string]struct{}
	missed  bool
}

func newPartition(s store.Store, number store.Partition) *partition {
	p := &partition{store: s, number: number, agents: map[string]agent{}, hinted: map[string]struct{}{}}
	p.unsubscribe = s.Subscribe(number, fleet.ChangesTopic, p.onHint)
	return p
}

func (p *partition) onHint(w store.Wake) {
	p.hintsMu.Lock()
	defer p.hintsMu.Unlock()
	if w.Missed || len(p.hinted) >= ChangedAgents {
		p.missed = true
		return
	}
	p.hinted[fleet.ServerOfKey(string(w.Payload)).Key()] = struct{}{}
}

func (p *partition) takeHints() (keys []string, missed bool) {
	p.hintsMu.Lock()
	defer p.hintsMu.Unlock()
	keys, missed = slices.Collect(maps.Keys(p.hinted)), p.missed
	clear(p.hinted)
	p.missed = false
	return keys, missed
}

// refresh brings totals up to date.
func (p *partition) refresh(ctx context.Context) error {
	var err error
	switch keys, missed := p.takeHints(); {
	case missed || time.Since(p.sweptAt) >= RecountInterval:
		p.sweptAt = time.Now()
		err = p.sweep(ctx)
	case len(keys) > 0:
		err = p.read(ctx, keys)
	default:
		return nil
	}
	if err != nil {
		p.sweptAt = time.Time{} // The hints have been taken, so only a sweep finds those changes now.
		return err
	}
	p.totals = newTotals()
	for _, a := range p.agents {
		if !a.decommissioned {
			p.totals.States[a.state]++
			for _, kind := range a.problems {
				p.totals.Problems[kind]++
			}
			p.totals.add(Totals{AgentExpiry: a.agentExpiry, SiteExpiry: a.siteExpiry})
		}
	}
	return nil
}

func (p *partition) read(ctx context.Context, keys []string) error {
	records, err := p.store.Get(ctx, p.number, keys...)
	if err != nil {
		return err
	}
	return p.update(ctx, records)
}

// sweep checks every agent's record, and forgets the agents that no longer have one.
func (p *partition) sweep(ctx context.Context) error {
	found := make(map[string]bool, len(p.agents))
	for r := (store.Range{Prefix: fleet.AgentPrefix, Limit: paging.PageSize}); ; {
		records, err := p.store.Scan(ctx, p.number, r)
		if err != nil {
			return err
		}
		for _, record := range records {
			found[record.Key] = true
			r.After = record.Key
		}
		if err := p.update(ctx, records); err != nil {
			return err
		}
		if len(records) < r.Limit {
			maps.DeleteFunc(p.agents, func(key string, _ agent) bool { return !found[key] })
			return nil
		}
	}
}

// update decodes the agents' records whose versions are new, together with their inventories.
func (p *partition) update(ctx context.Context, records []store.Record) error {
	var changed []store.Record
	var inventories []store.Address
	for _, record := range records {
		if record.Version == 0 {
			delete(p.agents, record.Key)
		} else if record.Version != p.agents[record.Key].version {
			changed = append(changed, record)
			key := fleet.ServerOfKey(record.Key).InventoryKey()
			inventories = append(inventories, store.Address{Partition: p.number, Key: key})
		}
	}
	for inventory, err := range store.EachAcross(ctx, p.store, inventories) {
		if err != nil {
			return err
		}
		a, err := decodeAgent(changed[0], inventory)
		if err != nil {
			return err
		}
		p.agents[changed[0].Key] = a
		changed = changed[1:]
	}
	return nil
}

func decodeAgent(record, inventory store.Record) (agent, error) {
	stored, host := new(recordv1.Agent), new(agentv1.Host)
	if err := store.Decode(record, stored); err != nil {
		return agent{}, err
	}
	if err := store.Decode(inventory, host); err != nil {
		return agent{}, err
	}
	a := agent{version: record.Version, state: stored.GetAgent().GetState(), decommissioned: stored.GetDecommissioned()}
	for _, problem := range stored.GetAgent().GetProblems() {
		a.problems = append(a.problems, problem.GetKind())
	}
	// An external agent may have no certificate.
	if expiry := stored.GetAgent().GetCertificateExpiresAt(); expiry != nil && stored.GetAgent().GetConnected() {
		a.agentExpiry = expiry.AsTime()
	}
	if a.state != apiv1.AgentState_AGENT_STATE_REVOKED {
		for _, certificate := range host.GetCertificates() {
			a.siteExpiry = earlier(a.siteExpiry, certificate.GetNotAfter().AsTime())
		}
	}
	return a, nil
}
