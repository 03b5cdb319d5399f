package fleet

import (
	"context"
	"iter"
	"maps"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/namepattern"
	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/base/remedy"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
)

// lookupsAtOnce is how many names of a list are looked up at the same time.
const lookupsAtOnce = 16

// Named returns the agents that a list of names, IDs and patterns stands for, each once, in the order of
// their server IDs. It refuses an entry that matches no agent or names a revoked one, so that a mistyped
// list runs nowhere.
//
// A pattern leaves out revoked agents. If it matches a native agent, it also leaves out external ones,
// because an external agent can claim any name.
func (d *Directory) Named(ctx context.Context, c Caller, entries []string) ([]*recordv1.Agent, error) {
	names, patterns, err := splitEntries(entries)
	if err != nil {
		return nil, err
	}
	named, err := d.resolveEach(ctx, c, names)
	if err != nil {
		return nil, err
	}
	matched, err := d.matchEach(ctx, c, patterns)
	if err != nil {
		return nil, err
	}
	byID := map[string]*recordv1.Agent{}
	for _, r := range slices.Concat(named, matched) {
		byID[r.GetAgent().GetServerId()] = r
	}
	return slices.SortedFunc(maps.Values(byID), func(a, b *recordv1.Agent) int {
		return strings.Compare(a.GetAgent().GetServerId(), b.GetAgent().GetServerId())
	}), nil
}

func splitEntries(entries []string) (names, patterns []string, _ error) {
	if len(entries) > namepattern.ListEntries {
		return nil, nil, fault.Field("servers", "has %d entries, and the limit is %d; use a pattern or a selector",
			len(entries), namepattern.ListEntries)
	}
	for _, entry := range slices.Compact(slices.Sorted(slices.Values(entries))) {
		switch {
		case entry == "" || len(entry) > wirelimit.NameBytes:
			return nil, nil, fault.Field("servers", "each entry must have from 1 to %d bytes", wirelimit.NameBytes)
		case namepattern.IsPattern(entry):
			patterns = append(patterns, entry)
		default:
			names = append(names, entry)
		}
	}
	if len(patterns) > namepattern.ListPatterns {
		return nil, nil, fault.Field("servers", "has %d patterns, and the limit is %d; use a selector",
			len(patterns), namepattern.ListPatterns)
	}
	return names, patterns, nil
}

// resolveEach looks up several names at once, because each costs round trips to the store.
func (d *Directory) resolveEach(ctx context.Context, c Caller, names []string) ([]*recordv1.Agent, error) {
	agents := make([]*recordv1.Agent, len(names))
	lookups, ctx := errgroup.WithContext(ctx)
	lookups.SetLimit(lookupsAtOnce)
	for i, name := range names {
		lookups.Go(func() (err error) {
			agents[i], err = d.Resolve(ctx, c, name)
			if err == nil && agents[i].GetAgent().GetState() == revoked {
				return fault.New(fault.WrongState, "%.300q is revoked; leave it out, or enrol it again", name)
			}
			return err
		})
	}
	return agents, lookups.Wait()
}

// matchEach reads the tenant's agents once for all the patterns.
func (d *Directory) matchEach(ctx context.Context, c Caller, patterns []string) ([]*recordv1.Agent, error) {
	if len(patterns) == 0 {
		return nil, nil
	}
	native, external := map[string][]*recordv1.Agent{}, map[string][]*recordv1.Agent{}
	for r, err := range d.Scan(ctx, c.TenantID) {
		if err != nil {
			return nil, err
		}
		if !c.sees(r) || r.GetAgent().GetState() == revoked {
			continue
		}
		matches := native
		if IsExternal(r.GetAgent()) {
			matches = external
		}
		for _, pattern := range patterns {
			if namepattern.Match(pattern, r.GetAgent().GetName()) {
				matches[pattern] = append(matches[pattern], r)
			}
		}
	}
	var agents []*recordv1.Agent
	for _, pattern := range patterns {
		matches := native[pattern]
		if len(matches) == 0 {
			matches = external[pattern]
		}
		if len(matches) == 0 {
			return nil, remedy.NoSuchAgent.Of(fault.New(fault.NotFound, "no agent has a name that matches %.300q", pattern))
		}
		agents = append(agents, matches...)
	}
	return agents, nil
}

// Scan yields the stored records of all of a tenant's agents, without their inventories. It ends after an error.
func (d *Directory) Scan(ctx context.Context, tenantID string) iter.Seq2[*recordv1.Agent, error] {
	return func(yield func(*recordv1.Agent, error) bool) {
		rest := store.Range{Prefix: AgentsOf(tenantID), Limit: paging.PageSize}
		for {
			records, err := store.ScanAcross(ctx, d.store, rest)
			if err != nil {
				yield(nil, err)
				return
			}
			for _, stored := range records {
				agent := new(recordv1.Agent)
				if err := store.Decode(stored, agent); !yield(agent, err) || err != nil {
					return
				}
				rest.After = stored.Key
			}
			if len(records) < rest.Limit {
				return
			}
		}
	}
}
