package fleet

import (
	"context"
	"slices"
	"strings"

	"github.com/google/uuid"

	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/base/selector"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// scanBudget is how many records List examines for one page. It then returns a short page.
const scanBudget = 10_000

// Directory reads and changes the stored records of agents.
type Directory struct {
	store    store.Store
	presence *Presence
}

// NewDirectory returns a Directory. It takes the latest load figures of this gateway's
// agents from presence. With a nil presence it shows only what is stored.
func NewDirectory(s store.Store, presence *Presence) *Directory {
	return &Directory{store: s, presence: presence}
}

// Record reads an agent as it is stored, even a revoked or decommissioned one.
func (d *Directory) Record(ctx context.Context, tenantID, serverID string) (*recordv1.Agent, error) {
	return readAgent(ctx, d.store, Server{tenantID, serverID})
}

// Resolve finds an agent by server ID, agent ID or name, in any letter case. If several agents
// have the name, it ignores the revoked ones unless all are. It then prefers a native agent to
// external ones, because an external agent can claim any name.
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
	aliases, err := store.ScanAcross(ctx, d.store, store.Range{Prefix: aliasPrefix(c.TenantID, name), Limit: paging.DefaultPageSize})
	if err != nil {
		return nil, err
	}
	var all, live []*recordv1.Agent
	for _, alias := range aliases {
		_, serverID := cutLast(alias.Key)
		r, err := d.Record(ctx, c.TenantID, serverID)
		if err != nil {
			return nil, err
		}
		if !c.sees(r) {
			continue
		}
		all = append(all, r)
		if r.GetAgent().GetState() != revoked {
			live = append(live, r)
		}
	}
	if len(live) > 0 {
		all = live
	}
	if native := slices.DeleteFunc(slices.Clone(all), func(r *recordv1.Agent) bool { return IsExternal(r.GetAgent()) }); len(native) > 0 {
		all = native
	}
	switch len(all) {
	case 0:
		return nil, NoSuchAgent(name)
	case 1:
		return all[0], nil
	}
	var ids []string
	for _, r := range all {
		ids = append(ids, r.GetAgent().GetServerId())
	}
	return nil, fault.New(fault.InvalidArgs, "%d agents are named %q; use one of their server IDs: %s", len(ids), name, strings.Join(ids, ", "))
}

// Get describes one agent.
func (d *Directory) Get(ctx context.Context, c Caller, name string) (*apiv1.Agent, error) {
	r, err := d.Resolve(ctx, c, name)
	if err != nil {
		return nil, err
	}
	return r.GetAgent(), d.Complete(ctx, r)
}

// List lists a page of agents, by server ID.
func (d *Directory) List(ctx context.Context, c Caller, req *apiv1.ListAgentsRequest) (*apiv1.ListAgentsResponse, error) {
	wanted, err := selector.Parse(req.GetSelector())
	if err != nil {
		return nil, err
	}
	size := paging.Size(req.GetPageSize())
	all := store.Range{Prefix: AgentsOf(c.TenantID), Limit: max(size+1, paging.DefaultPageSize)}
	var page []*recordv1.Agent
	token := req.GetPageToken()
	for seen := 0; len(page) < size && seen < scanBudget; {
		r, err := all.Resume(token)
		if err != nil {
			return nil, err
		}
		records, err := store.ScanAcross(ctx, d.store, r)
		if err != nil {
			return nil, err
		}
		for i, record := range records {
			agent := new(recordv1.Agent)
			if err := store.Decode(record, agent); err != nil {
				return nil, err
			}
			a := agent.GetAgent()
			inState := len(req.GetStates()) == 0 || slices.Contains(req.GetStates(), a.GetState())
			if inState && c.sees(agent) && wanted.Matches(Labels(a)) {
				page = append(page, agent)
			}
			seen++
			token = all.PageToken(record.Key)
			if len(page) == size && i < len(records)-1 {
				return d.page(ctx, all, page, token)
			}
		}
		if len(records) < r.Limit {
			return d.page(ctx, all, page, "")
		}
	}
	return d.page(ctx, all, page, token)
}

func (d *Directory) page(ctx context.Context, all store.Range, records []*recordv1.Agent, token string) (*apiv1.ListAgentsResponse, error) {
	agents, err := d.CompletePage(ctx, records)
	if err != nil {
		return nil, err
	}
	if len(agents) < len(records) {
		token = all.PageToken(serverOf(records[len(agents)-1]).Key())
	}
	return &apiv1.ListAgentsResponse{Agents: agents, NextPageToken: token}, nil
}

func serverOf(r *recordv1.Agent) Server {
	return Server{r.GetAgent().GetTenantId(), r.GetAgent().GetServerId()}
}

// Commands lists the built-in commands, or the commands that one agent allows.
func (d *Directory) Commands(ctx context.Context, c Caller, req *apiv1.ListCommandsRequest) (*apiv1.ListCommandsResponse, error) {
	specs := commandspec.Builtins()
	if req.GetName() != "" {
		r, err := d.Resolve(ctx, c, req.GetName())
		if err != nil {
			return nil, err
		}
		specs = nil
		for _, commandType := range r.GetAgent().GetAllowedCommands() {
			if spec, ok := Spec(r, commandType); ok {
				specs = append(specs, spec)
			}
		}
	}
	page := new(apiv1.ListCommandsResponse)
	byType := func(a, b commandspec.Spec) int { return strings.Compare(a.Type, b.Type) }
	for _, spec := range slices.SortedFunc(slices.Values(specs), byType) {
		if spec.Type <= req.GetPageToken() {
			continue
		}
		if n := len(page.Commands); n == paging.Size(req.GetPageSize()) {
			page.NextPageToken = page.Commands[n-1].GetType()
			break
		}
		page.Commands = append(page.Commands, spec.Proto())
	}
	return page, nil
}

// Spec finds what a command type means on an agent. A built-in type always means
// the built-in command, so that an agent cannot redefine which args are secret.
func Spec(r *recordv1.Agent, commandType string) (commandspec.Spec, bool) {
	if spec, ok := commandspec.Builtin(commandType); ok {
		return spec, true
	}
	for _, custom := range r.GetCustomCommands() {
		if custom.GetType() == commandType {
			return commandspec.FromProto(custom), true
		}
	}
	return commandspec.Spec{}, false
}

// Each calls fn for every agent in a partition, of any tenant, with its inventory.
func (d *Directory) Each(ctx context.Context, p store.Partition, fn func(*apiv1.Agent) error) error {
	r := store.Range{Prefix: AgentPrefix, Limit: paging.PageSize}
	for {
		records, err := d.store.Scan(ctx, p, r)
		if err != nil || len(records) == 0 {
			return err
		}
		var agents []*recordv1.Agent
		for _, record := range records {
			agent := new(recordv1.Agent)
			if err := store.Decode(record, agent); err != nil {
				return err
			}
			r.After = record.Key
			if !agent.GetDecommissioned() {
				agents = append(agents, agent)
			}
		}
		for agent, err := range d.completed(ctx, agents) {
			if err == nil {
				err = fn(agent)
			}
			if err != nil {
				return err
			}
		}
	}
}

// ServerID resolves a name for a filter on jobs or events. Unlike Resolve, it also accepts the ID
// of a decommissioned server, whose history still exists.
func (d *Directory) ServerID(ctx context.Context, c Caller, name string) (string, error) {
	r, err := d.Resolve(ctx, c, name)
	if id, notUUID := uuid.Parse(name); fault.Is(err, fault.NotFound) && notUUID == nil && c.MaySee == nil {
		r, err = d.Record(ctx, c.TenantID, id.String())
	}
	return r.GetAgent().GetServerId(), err
}
