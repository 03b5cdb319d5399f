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

// choose returns the agents that a draft's selector matches, in the order of their turns.
func (s *Service) choose(ctx context.Context, d *draft) ([]*recordv1.Agent, error) {
	var ids []string
	err := s.Fleet.EachMatch(ctx, engine.Caller(d.by), d.req.GetSelector(), func(a *apiv1.Agent) error {
		if ids = append(ids, a.GetServerId()); len(ids) > BatchTargets {
			return fault.Field("selector", "matches more than %d agents, which is the limit for a batch; narrow it", BatchTargets)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	agents, err := s.lineUp(ctx, d, ids)
	if err == nil && len(agents) == 0 {
		err = s.noMatch(ctx, d)
	}
	return agents, err
}

// lineUp sorts agents by name, but for the canaries: those are the first that are
// connected, since one that is not could prove nothing.
func (s *Service) lineUp(ctx context.Context, d *draft, serverIDs []string) ([]*recordv1.Agent, error) {
	byID, err := s.Fleet.Records(ctx, d.tenant, serverIDs)
	if err != nil {
		return nil, err
	}
	maps.DeleteFunc(byID, func(_ string, r *recordv1.Agent) bool {
		a := r.GetAgent()
		return a == nil || a.GetState() == apiv1.AgentState_AGENT_STATE_REVOKED || !d.by.MaySee(fleet.Labels(a))
	})
	byName := func(a, b *recordv1.Agent) int {
		return cmp.Or(cmp.Compare(a.GetAgent().GetName(), b.GetAgent().GetName()), cmp.Compare(a.GetAgent().GetServerId(), b.GetAgent().GetServerId()))
	}
	var canaries, rest []*recordv1.Agent
	wanted := d.plan(len(byID)).Canary
	for _, agent := range slices.SortedFunc(maps.Values(byID), byName) {
		if len(canaries) < wanted && fleet.PresenceOf(agent.GetAgent()) == waves.Present {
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
	asked, keys, values := wanted.Keys(), map[string]bool{}, map[string]bool{}
	err = s.Fleet.EachMatch(ctx, engine.Caller(d.by), "", func(a *apiv1.Agent) error {
		for key, value := range fleet.Labels(a) {
			if keys[key] = true; slices.Contains(asked, key) {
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
