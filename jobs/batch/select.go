package batch

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"

	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/base/remedy"
	"github.com/yakgate/yakgate/internal/base/selector"
	"github.com/yakgate/yakgate/internal/base/waves"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs/engine"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// candidate is the little that a new batch needs to know of an agent.
type candidate struct {
	serverID, name string
	state          apiv1.AgentState
	connected      bool
	presence       waves.Presence
	// spec is what the batch's command means on the agent. Agents with the same schema share it.
	spec *commandspec.Spec
}

// selection gathers the targets of a draft, and checks the command against each.
type selection struct {
	draft      *draft
	candidates []candidate
	// publicArgs is the args with every value redacted that is secret on any target.
	publicArgs []byte
	// specs has the specs against which the args have been checked, by schema.
	specs map[string]*commandspec.Spec
}

func newSelection(d *draft) *selection {
	return &selection{draft: d, publicArgs: []byte(d.req.GetArgsJson()), specs: map[string]*commandspec.Spec{}}
}

// add makes an agent a target, unless it does not exist, is revoked, or is hidden from the caller.
func (c *selection) add(agent *recordv1.Agent) error {
	a, by := agent.GetAgent(), c.draft.by
	if a == nil || agent.GetDecommissioned() || a.GetState() == apiv1.AgentState_AGENT_STATE_REVOKED {
		return nil
	}
	if by.Restricted() && !by.MaySee(fleet.Labels(a)) {
		return nil
	}
	if len(c.candidates) == BatchTargets {
		return fault.Field("selector",
			"matches more than %d agents, which is the limit for a batch; narrow it", BatchTargets)
	}
	spec, err := c.validate(agent)
	if err != nil {
		return err
	}
	c.candidates = append(c.candidates, candidate{
		serverID: a.GetServerId(), name: a.GetName(), state: a.GetState(), connected: a.GetConnected(),
		presence: fleet.PresenceOf(a), spec: spec,
	})
	return nil
}

// validate checks the command against an agent, and returns what the command means on that agent.
func (c *selection) validate(agent *recordv1.Agent) (*commandspec.Spec, error) {
	spec, ok := fleet.Spec(agent, c.draft.req.GetType())
	schema := spec.Proto().GetSchemaJson()
	if known := c.specs[schema]; known != nil && ok && !fleet.IsExternal(agent.GetAgent()) {
		return known, nil
	}
	forArgs, err := engine.ValidateForAgent(agent, jobRequest(c.draft.req))
	if err != nil {
		return nil, err
	}
	c.specs[schema] = cmp.Or(c.specs[schema], new(spec))
	c.publicArgs, _, err = forArgs.Redact(c.publicArgs)
	return c.specs[schema], err
}

// sort puts the targets in the order in which they will run. That is by name, except that the canaries come
// first. The canaries are the first connected agents, because a disconnected one would prove nothing.
func (c *selection) sort() {
	slices.SortFunc(c.candidates, func(a, b candidate) int {
		return cmp.Or(strings.Compare(a.name, b.name), strings.Compare(a.serverID, b.serverID))
	})
	var canaries, rest []candidate
	wanted := c.draft.plan(len(c.candidates)).Canary
	for _, one := range c.candidates {
		if len(canaries) < wanted && one.presence == waves.Connected {
			canaries = append(canaries, one)
		} else {
			rest = append(rest, one)
		}
	}
	c.candidates = slices.Concat(canaries, rest)
}

// selectTargets returns the agents that a draft's selector matches, in the order in which they will run.
// It scans the agents' records itself, because listing them would also read their inventories.
func (s *Service) selectTargets(ctx context.Context, d *draft) (*selection, error) {
	wanted, err := selector.Parse(d.req.GetSelector())
	if err != nil {
		return nil, err
	}
	chosen := newSelection(d)
	for rest := (store.Range{Prefix: fleet.AgentsOf(d.tenant), Limit: paging.PageSize}); ; {
		records, err := store.ScanAcross(ctx, s.Store, rest)
		if err != nil {
			return nil, err
		}
		for _, r := range records {
			agent := new(recordv1.Agent)
			err := store.Decode(r, agent)
			if err == nil && wanted.Matches(fleet.Labels(agent.GetAgent())) {
				err = chosen.add(agent)
			}
			if err != nil {
				return nil, err
			}
			rest.After = r.Key
		}
		if len(records) < rest.Limit {
			break
		}
	}
	if len(chosen.candidates) == 0 {
		return nil, s.noMatch(ctx, d)
	}
	chosen.sort()
	return chosen, nil
}

// noMatch is the error for a selector that matches nothing. It looks for a
// mistyped key, and then for a mistyped value.
func (s *Service) noMatch(ctx context.Context, d *draft) error {
	if d.req.GetAll() {
		return remedy.NoAgents.Of(fault.Field("all", "there is no agent to run on"))
	}
	wanted, err := selector.Parse(d.req.GetSelector())
	if err != nil {
		return err
	}
	asked := wanted.Keys()
	keys, values := map[string]bool{}, map[string]bool{}
	err = s.Fleet.EachMatch(ctx, engine.Caller(d.by), "", func(a *apiv1.Agent) error {
		for key, value := range fleet.Labels(a) {
			keys[key] = true
			if slices.Contains(asked, key) {
				values[value] = true
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	var hint string
	for _, word := range strings.FieldsFunc(wanted.String(), func(r rune) bool { return strings.ContainsRune(",=!() ", r) }) {
		known := values
		if slices.Contains(asked, word) {
			known = keys
		}
		if hint == "" && !known[word] && word != "in" && word != "notin" {
			hint = fault.Suggest(word, slices.Sorted(maps.Keys(known)))
		}
	}
	return remedy.NoMatchingAgent.Of(fault.Field("selector", "%q matches no agent%s", wanted, hint))
}
