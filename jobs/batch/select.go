package batch

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/remedy"
	"github.com/yakgate/yakgate/internal/base/selector"
	"github.com/yakgate/yakgate/internal/base/waves"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs/engine"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// selectTargets returns the agents that a draft's selector matches, in the order in which they will run.
func (s *Service) selectTargets(ctx context.Context, d *draft) ([]*recordv1.Agent, error) {
	var ids []string
	err := s.Fleet.EachMatch(ctx, engine.Caller(d.by), d.req.GetSelector(), func(a *apiv1.Agent) error {
		ids = append(ids, a.GetServerId())
		if len(ids) > BatchTargets {
			return fault.Field("selector", "matches more than %d agents, which is the limit for a batch; narrow it", BatchTargets)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	agents, err := s.orderTargets(ctx, d, ids)
	if err == nil && len(agents) == 0 {
		err = s.noMatch(ctx, d)
	}
	return agents, err
}

// orderTargets reads agents and sorts them by name, except that the canaries come first. The canaries
// are the first connected agents, because a disconnected one would prove nothing.
func (s *Service) orderTargets(ctx context.Context, d *draft, serverIDs []string) ([]*recordv1.Agent, error) {
	byID, err := s.Fleet.Records(ctx, d.tenant, serverIDs)
	if err != nil {
		return nil, err
	}
	maps.DeleteFunc(byID, func(_ string, r *recordv1.Agent) bool {
		a := r.GetAgent()
		return a == nil || a.GetState() == apiv1.AgentState_AGENT_STATE_REVOKED || !d.by.MaySee(fleet.Labels(a))
	})
	byName := func(x, y *recordv1.Agent) int {
		a, b := x.GetAgent(), y.GetAgent()
		return cmp.Or(cmp.Compare(a.GetName(), b.GetName()), cmp.Compare(a.GetServerId(), b.GetServerId()))
	}
	var canaries, rest []*recordv1.Agent
	wanted := d.plan(len(byID)).Canary
	for _, agent := range slices.SortedFunc(maps.Values(byID), byName) {
		if len(canaries) < wanted && fleet.PresenceOf(agent.GetAgent()) == waves.Connected {
			canaries = append(canaries, agent)
		} else {
			rest = append(rest, agent)
		}
	}
	return append(canaries, rest...), nil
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
