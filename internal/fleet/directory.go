package fleet

import (
	"context"
	"slices"
	"strings"

	"golang.org/x/sync/semaphore"

	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/namepattern"
	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/base/selector"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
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
	// renaming is held from the check that a name is free until the commit that takes it.
	renaming *semaphore.Weighted
}

// NewDirectory returns a Directory. It takes the latest load figures of this gateway's
// agents from presence. With a nil presence it shows only what is stored.
func NewDirectory(s store.Store, presence *Presence) *Directory {
	return &Directory{store: s, presence: presence, renaming: semaphore.NewWeighted(1)}
}

// Record reads an agent as it is stored, even a revoked or decommissioned one.
func (d *Directory) Record(ctx context.Context, tenantID, serverID string) (*recordv1.Agent, error) {
	return readAgent(ctx, d.store, Server{tenantID, serverID})
}

// Get describes one agent.
func (d *Directory) Get(ctx context.Context, c Caller, name string) (*apiv1.Agent, error) {
	r, err := d.Resolve(ctx, c, name)
	if err != nil {
		return nil, err
	}
	return r.GetAgent(), d.Complete(ctx, r)
}

// GetEvenDecommissioned is Get that also finds a decommissioned agent by one of its IDs.
func (d *Directory) GetEvenDecommissioned(ctx context.Context, c Caller, name string) (*apiv1.Agent, error) {
	r, err := d.resolveEvenDecommissioned(ctx, c, name)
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
	hasName, err := nameFilter(req.GetNames())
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
			if inState && hasName(a.GetName()) && c.sees(agent) && wanted.Matches(Labels(a)) {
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

// nameFilter returns a test for the names that a list of names and patterns selects. An empty list selects all.
func nameFilter(entries []string) (func(name string) bool, error) {
	names, patterns, err := splitEntries(entries)
	if err != nil {
		return nil, fault.Field("names", "may have %d entries of 1 to %d bytes, of which %d may be patterns",
			namepattern.ListEntries, wirelimit.NameBytes, namepattern.ListPatterns)
	}
	exact := map[string]bool{}
	for _, name := range names {
		exact[strings.ToLower(name)] = true
	}
	return func(name string) bool {
		matches := func(pattern string) bool { return namepattern.Match(pattern, name) }
		return len(entries) == 0 || exact[strings.ToLower(name)] || slices.ContainsFunc(patterns, matches)
	}, nil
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
