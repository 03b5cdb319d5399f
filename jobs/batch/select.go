package batch

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"

	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/feature"
	"github.com/yakgate/yakgate/internal/base/remedy"
	"github.com/yakgate/yakgate/internal/base/selector"
	"github.com/yakgate/yakgate/internal/base/waves"
	"github.com/yakgate/yakgate/internal/fleet"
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
	// spec is what the batch's command means on the agent. Agents with the same spec share it.
	spec *commandspec.Spec
	// expected is the outcome that the target would have without running anything. Only a preview sets it.
	expected outcome
}

// selection gathers the targets of a draft, and checks the command against each.
type selection struct {
	draft      *draft
	candidates []candidate
	// publicArgs is the args with every value redacted that is secret on any target.
	publicArgs []byte
	// specs has the specs against which the args have been checked.
	specs map[specKey]*commandspec.Spec
}

// specKey tells apart the specs that agents may have for one type of command.
type specKey struct {
	schema, capabilities string
	readOnly             bool
}

func newSelection(d *draft) *selection {
	return &selection{draft: d, publicArgs: []byte(d.req.GetArgsJson()), specs: map[specKey]*commandspec.Spec{}}
}

// add makes an agent a target, unless it does not exist, is revoked, or is hidden from the caller.
func (c *selection) add(agent *recordv1.Agent) error {
	a, by := agent.GetAgent(), c.draft.by
	if !mayBeTarget(agent) || by.Restricted() && !by.MaySee(fleet.Labels(a)) {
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
	one := candidate{
		serverID: a.GetServerId(), name: a.GetName(), state: a.GetState(), connected: a.GetConnected(),
		presence: fleet.PresenceOf(a), spec: spec,
	}
	if c.draft.previewing {
		one.expected = expectedOutcome(a, *spec, c.draft.req)
	}
	c.candidates = append(c.candidates, one)
	return nil
}

// mayBeTarget reports whether an agent exists and is not revoked.
func mayBeTarget(agent *recordv1.Agent) bool {
	a := agent.GetAgent()
	return a != nil && !agent.GetDecommissioned() && a.GetState() != apiv1.AgentState_AGENT_STATE_REVOKED
}

// expectedOutcome forecasts what an agent's present state means for its target.
func expectedOutcome(a *apiv1.Agent, spec commandspec.Spec, req *apiv1.CreateBatchRequest) outcome {
	if fleet.PresenceOf(a) == waves.Offline {
		return outcome{state: targetOffline, reason: offlineReason(a)}
	}
	if refusal := engine.ExpectedRefusal(a, spec, req.GetRequiredCapabilities()); refusal != nil {
		return refused(refusal)
	}
	if refusal := feature.CheckArgs(req.GetType(), req.GetArgsJson(), a.GetName(), a.GetFacts()); refusal != nil {
		return refused(refusal)
	}
	return outcome{}
}

// validate checks the command against an agent, and returns what the command means on that agent.
func (c *selection) validate(agent *recordv1.Agent) (*commandspec.Spec, error) {
	spec, ok := fleet.Spec(agent, c.draft.req.GetType())
	key := specKey{spec.Proto().GetSchemaJson(), strings.Join(spec.Capabilities, ","), spec.ReadOnly}
	if known := c.specs[key]; known != nil && ok && !fleet.IsExternal(agent.GetAgent()) {
		return known, nil
	}
	forArgs, err := engine.ValidateForAgent(agent, jobRequest(c.draft.req))
	if err != nil {
		return nil, err
	}
	c.specs[key] = cmp.Or(c.specs[key], &forArgs)
	c.publicArgs, _, err = forArgs.Redact(c.publicArgs)
	return c.specs[key], err
}

// sort puts the targets in the order in which they will run. That is by name, except that the canaries come
// first. The canaries are the first connected agents, because a disconnected one would prove nothing. If those are
// too few, agents that are reconnecting come next.
func (c *selection) sort() {
	slices.SortFunc(c.candidates, func(a, b candidate) int {
		return cmp.Or(strings.Compare(a.name, b.name), strings.Compare(a.serverID, b.serverID))
	})
	var canaries []candidate
	rest, wanted := c.candidates, c.draft.plan(len(c.candidates)).Canary
	for _, presence := range []waves.Presence{waves.Connected, waves.Reconnecting} {
		rest = slices.DeleteFunc(rest, func(one candidate) bool {
			chosen := len(canaries) < wanted && one.presence == presence
			if chosen {
				canaries = append(canaries, one)
			}
			return chosen
		})
	}
	c.candidates = slices.Concat(canaries, rest)
}

// reachable counts the targets that are not offline.
func (c *selection) reachable() (n int) {
	for _, one := range c.candidates {
		if one.presence != waves.Offline {
			n++
		}
	}
	return n
}

// selectTargets returns the agents that a draft names or that its selector matches, in the order in which they
// will run.
func (s *Service) selectTargets(ctx context.Context, d *draft) (*selection, error) {
	chosen, add := newSelection(d), s.addMatching
	if len(d.req.GetServers()) > 0 {
		add = s.addNamed
	}
	if err := add(ctx, chosen); err != nil {
		return nil, err
	}
	if len(chosen.candidates) == 0 {
		return nil, s.noMatch(ctx, d)
	}
	chosen.sort()
	return chosen, nil
}

func (s *Service) addNamed(ctx context.Context, chosen *selection) error {
	agents, err := s.Fleet.Named(ctx, engine.Caller(chosen.draft.by), chosen.draft.req.GetServers())
	for i := 0; err == nil && i < len(agents); i++ {
		err = chosen.add(agents[i])
	}
	return err
}

func (s *Service) addMatching(ctx context.Context, chosen *selection) error {
	wanted, err := selector.Parse(chosen.draft.req.GetSelector())
	if err != nil {
		return err
	}
	for agent, err := range s.Fleet.Scan(ctx, chosen.draft.tenant) {
		if err == nil && wanted.Matches(fleet.Labels(agent.GetAgent())) {
			err = chosen.add(agent)
		}
		if err != nil {
			return err
		}
	}
	return nil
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
