package query

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/remedy"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/jobs/engine"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// target is a server to ask.
type target struct{ name, serverID string }

func targetOf(a *apiv1.Agent) target {
	return target{cmp.Or(a.GetName(), a.GetServerId()), a.GetServerId()}
}

// selectTargets returns the request's servers, sorted by name.
func (s *Service) selectTargets(
	ctx context.Context, p access.Principal, req *apiv1.QueryRequest,
) (targets []target, err error) {
	selected := strings.TrimSpace(req.GetSelector()) != ""
	ways := slices.DeleteFunc([]bool{req.GetServerId() != "", len(req.GetServers()) > 0, selected, req.GetAll()},
		func(given bool) bool { return !given })
	switch {
	case len(ways) != 1:
		return nil, fault.New(fault.InvalidArgs, "say whom to ask, with one of server_id, servers, selector and all")
	case req.GetServerId() != "":
		t, err := s.resolve(ctx, p, req.GetServerId())
		return []target{t}, err
	case len(req.GetServers()) > 0:
		targets, err = s.named(ctx, p, req.GetServers())
	default:
		targets, err = s.matching(ctx, p, req.GetSelector())
	}
	slices.SortFunc(targets, func(a, b target) int {
		return cmp.Or(cmp.Compare(a.name, b.name), cmp.Compare(a.serverID, b.serverID))
	})
	return targets, err
}

func (s *Service) named(ctx context.Context, p access.Principal, entries []string) ([]target, error) {
	agents, err := s.Fleet.Named(ctx, engine.Caller(p), entries)
	if err != nil {
		return nil, err
	}
	if len(agents) > FanOutTargets {
		return nil, tooMany("servers")
	}
	targets := make([]target, len(agents))
	for i, r := range agents {
		targets[i], err = checkTarget(r.GetAgent())
		if err != nil {
			return nil, err
		}
	}
	return targets, nil
}

// matching returns the native agents that match a selector. The empty selector matches all.
func (s *Service) matching(ctx context.Context, p access.Principal, selector string) (targets []target, err error) {
	external := 0
	err = s.Fleet.EachMatch(ctx, engine.Caller(p), selector, func(a *apiv1.Agent) error {
		if fleet.IsExternal(a) {
			external++
			return nil
		}
		targets = append(targets, targetOf(a))
		if len(targets) > FanOutTargets {
			return tooMany("selector")
		}
		return nil
	})
	switch {
	case err != nil:
		return nil, err
	case len(targets) > 0:
		return targets, nil
	case external > 0:
		return nil, fault.Field("selector", "matches only OpAMP and LoongCollector agents, which cannot be queried")
	case strings.TrimSpace(selector) != "":
		return nil, remedy.NoMatchingAgent.Of(fault.Field("selector", "%.200q matches no agent", selector))
	}
	return nil, remedy.NoAgents.Of(fault.Field("all", "there is no agent to ask"))
}

func tooMany(field string) error {
	return fault.Field(field, "matches more than %d agents, which is the limit for a query; narrow it", FanOutTargets)
}

func (s *Service) resolve(ctx context.Context, p access.Principal, name string) (target, error) {
	r, err := s.Fleet.Resolve(ctx, engine.Caller(p), name)
	if err != nil {
		return target{}, err
	}
	return checkTarget(r.GetAgent())
}

// checkTarget refuses an agent that was named, and that cannot be queried.
func checkTarget(a *apiv1.Agent) (target, error) {
	t := targetOf(a)
	switch {
	case fleet.IsExternal(a):
		return t, fault.New(fault.CapabilityMissing, "%s speaks %s, and only yak-agent can be queried", t.name, a.GetProtocol())
	case a.GetState() == apiv1.AgentState_AGENT_STATE_REVOKED:
		return t, fault.New(fault.WrongState, "%s is revoked; enrol it again to query it", t.name)
	}
	return t, nil
}
