package fleet

import (
	"context"
	"maps"
	"slices"
	"strings"

	"github.com/google/uuid"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/idprefix"
	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
)

// Resolve finds an agent by server ID, agent ID or name, in any letter case. If no agent has the name, it
// may be a unique prefix of an ID, with at least IDPrefixLength characters. A name that is also such a prefix
// of another agent's ID is refused, and so is one that a token names as a server's ID.
func (d *Directory) Resolve(ctx context.Context, c Caller, name string) (*recordv1.Agent, error) {
	if id, err := uuid.Parse(name); err == nil {
		r, err := d.Record(ctx, c.TenantID, id.String())
		if err == nil && c.sees(r) {
			return r, nil
		}
		if err == nil {
			// Do not try the names: a host that is named after this server must not get its jobs.
			return nil, NoSuchAgent(name)
		}
		if !fault.Is(err, fault.NotFound) {
			return nil, err
		}
	}
	if name == "" || CheckName(name) != nil {
		return nil, NoSuchAgent(name)
	}
	named, err := d.withAlias(ctx, c.TenantID, name)
	if err != nil {
		return nil, err
	}
	named = slices.DeleteFunc(named, func(r *recordv1.Agent) bool { return !c.sees(r) })
	if len(named) == 0 {
		return d.resolvePrefix(ctx, c.TenantID, name, c.sees)
	}
	chosen, err := chooseNamed(name, named)
	if err != nil {
		return nil, err
	}
	if err := d.checkNotAPrefix(ctx, c, name, chosen.GetAgent().GetServerId()); err != nil {
		return nil, err
	}
	if err := d.checkNotPromised(ctx, name, chosen.GetAgent()); err != nil {
		return nil, err
	}
	return chosen, nil
}

// checkNotAPrefix refuses a name that also begins the ID of a visible agent other than the server that has the
// name. A host chooses its own name, and must not get the jobs that are meant for another server.
func (d *Directory) checkNotAPrefix(ctx context.Context, c Caller, name, serverID string) error {
	others, err := d.withIDPrefix(ctx, c.TenantID, name, c.sees)
	delete(others, serverID)
	if err != nil || len(others) == 0 {
		return err
	}
	return fault.New(fault.InvalidArgs,
		"%q is ambiguous: it is the name of server %s, and also begins an ID of server %s; "+
			"use a whole server ID, or rename the first",
		name, serverID, idprefix.List(slices.Collect(maps.Keys(others))))
}

// withAlias returns the first page of the agents that have a name, an agent ID or an instance ID.
func (d *Directory) withAlias(ctx context.Context, tenantID, alias string) ([]*recordv1.Agent, error) {
	first := store.Range{Prefix: aliasPrefix(tenantID, alias), Limit: paging.DefaultPageSize}
	keys, err := store.ScanAcross(ctx, d.store, first)
	if err != nil {
		return nil, err
	}
	return d.agentsOfKeys(ctx, tenantID, keys)
}

// agentsOfKeys returns the agents of records whose keys end in a server ID.
func (d *Directory) agentsOfKeys(ctx context.Context, tenantID string, keys []store.Record) ([]*recordv1.Agent, error) {
	ids := make([]string, len(keys))
	for i, key := range keys {
		_, ids[i] = cutLast(key.Key)
	}
	records, err := d.Records(ctx, tenantID, ids)
	return slices.Collect(maps.Values(records)), err
}

// chooseNamed picks among agents that have one name. It ignores the revoked ones unless all are. It then
// prefers a native agent to external ones, because an external agent can claim any name.
func chooseNamed(name string, all []*recordv1.Agent) (*recordv1.Agent, error) {
	for _, unwanted := range []func(*recordv1.Agent) bool{
		func(r *recordv1.Agent) bool { return r.GetAgent().GetState() == revoked },
		func(r *recordv1.Agent) bool { return IsExternal(r.GetAgent()) },
	} {
		if rest := slices.DeleteFunc(slices.Clone(all), unwanted); len(rest) > 0 {
			all = rest
		}
	}
	if len(all) == 1 {
		return all[0], nil
	}
	var ids []string
	for _, r := range all {
		ids = append(ids, r.GetAgent().GetServerId())
	}
	slices.Sort(ids)
	return nil, fault.New(fault.InvalidArgs, "%d agents are named %q; use one of their server IDs: %s",
		len(ids), name, strings.Join(ids, ", "))
}

// resolvePrefix finds the only visible agent whose server ID or agent ID begins with typed.
func (d *Directory) resolvePrefix(
	ctx context.Context, tenantID, typed string, visible func(*recordv1.Agent) bool,
) (*recordv1.Agent, error) {
	matches, err := d.withIDPrefix(ctx, tenantID, typed, visible)
	if err != nil {
		return nil, err
	}
	if len(matches) == 0 {
		return nil, NoSuchAgent(typed)
	}
	id, err := idprefix.Unique("agent", strings.ToLower(typed), slices.Collect(maps.Keys(matches)))
	return matches[id], err
}

// withIDPrefix returns, by server ID, every visible agent whose server ID or agent ID begins with typed. It
// reads nothing if typed cannot stand for an ID.
func (d *Directory) withIDPrefix(
	ctx context.Context, tenantID, typed string, visible func(*recordv1.Agent) bool,
) (map[string]*recordv1.Agent, error) {
	prefix, ok := idprefix.Parse(typed)
	if !ok || len(prefix) < IDPrefixLength {
		return nil, nil
	}
	matches := map[string]*recordv1.Agent{}
	for _, index := range []string{AgentsOf(tenantID), aliasesOf(tenantID)} {
		rest := store.Range{Prefix: index + prefix, Limit: paging.DefaultPageSize}
		for more := true; more; {
			keys, err := store.ScanAcross(ctx, d.store, rest)
			if err != nil {
				return nil, err
			}
			found, err := d.agentsOfKeys(ctx, tenantID, keys)
			if err != nil {
				return nil, err
			}
			for _, r := range found {
				// The aliases also hold names, and the start of a name stands for nothing.
				a := r.GetAgent()
				if visible(r) && (strings.HasPrefix(a.GetServerId(), prefix) || strings.HasPrefix(a.GetAgentId(), prefix)) {
					matches[a.GetServerId()] = r
				}
			}
			more = len(keys) == rest.Limit
			if more {
				rest.After = keys[len(keys)-1].Key
			}
		}
	}
	return matches, nil
}

// resolveEvenDecommissioned is Resolve that also finds a decommissioned agent by its server ID, by a prefix
// of that, or by its agent ID.
func (d *Directory) resolveEvenDecommissioned(ctx context.Context, c Caller, name string) (*recordv1.Agent, error) {
	r, err := d.Resolve(ctx, c, name)
	if !fault.Is(err, fault.NotFound) {
		return r, err
	}
	id, err := uuid.Parse(name)
	if err != nil {
		return d.resolvePrefix(ctx, c.TenantID, name, c.reaches)
	}
	r, err = d.Record(ctx, c.TenantID, id.String())
	if fault.Is(err, fault.NotFound) {
		r, err = d.withAgentID(ctx, c.TenantID, id.String())
	}
	if err == nil && !c.reaches(r) {
		return nil, NoSuchAgent(name)
	}
	return r, err
}

// withAgentID finds an agent by its agent ID, even a decommissioned one.
func (d *Directory) withAgentID(ctx context.Context, tenantID, agentID string) (*recordv1.Agent, error) {
	found, err := d.withAlias(ctx, tenantID, agentID)
	if err != nil {
		return nil, err
	}
	for _, r := range found {
		if r.GetAgent().GetAgentId() == agentID {
			return r, nil
		}
	}
	return nil, NoSuchAgent(agentID)
}

// ServerID resolves a name for a filter on jobs or events. Unlike Resolve, it also accepts the ID
// of a decommissioned server, whose history still exists, and that of an expected server.
func (d *Directory) ServerID(ctx context.Context, c Caller, name string) (string, error) {
	if id, err := uuid.Parse(name); err == nil {
		r, err := d.RecordEvenExpected(ctx, c.TenantID, id.String())
		if err == nil && c.sees(r) {
			return id.String(), nil
		}
	}
	resolve := d.resolveEvenDecommissioned
	if c.MaySee != nil {
		resolve = d.Resolve
	}
	r, err := resolve(ctx, c, name)
	return r.GetAgent().GetServerId(), err
}
