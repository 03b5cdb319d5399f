// Package summary counts and groups a tenant's agents, for the console's fleet page. It
// caches the little that it needs of each agent, so its cost follows what has changed, and
// not the size of the fleet.
package summary

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"
	"unique"

	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/base/selector"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

const (
	// oneGroup is what a request groups by if it wants no groups.
	oneGroup = "-"
	// keptViews bounds the views that are cached for one tenant.
	keptViews = 32
)

const (
	online      = apiv1.AgentState_AGENT_STATE_ONLINE
	offline     = apiv1.AgentState_AGENT_STATE_OFFLINE
	quarantined = apiv1.AgentState_AGENT_STATE_QUARANTINED
	revoked     = apiv1.AgentState_AGENT_STATE_REVOKED
)

// conditions are the tallies of a summary, the most serious first.
var conditions = [...]struct {
	state              apiv1.AgentState
	connected, trouble bool
}{
	{quarantined, false, true}, {offline, false, true}, {apiv1.AgentState_AGENT_STATE_DEGRADED, false, true},
	{online, false, true}, {online, true, false}, {revoked, false, false},
}

func conditionOf(state apiv1.AgentState, connected bool) int {
	for i, c := range conditions {
		if c.state == state && (state != online || c.connected == connected) {
			return i
		}
	}
	return 0 // a state that only a newer gateway knows
}

type viewKey struct{ selector, groupBy string }

// view is the agents of a tenant that a selector matches. It is never changed. All callers share
// it until one of the tenant's agents changes.
type view struct {
	members [len(conditions)][]*member
	tallies []*apiv1.FleetTally
	groupBy string
	groups  []*apiv1.FleetGroup
	choices []string
}

// Summarize counts the agents of a tenant that are within reach, and lists a page
// of them.
func (c *Cache) Summarize(ctx context.Context, tenantID string, reach selector.Selector, req *apiv1.SummarizeFleetRequest) (*apiv1.FleetSummary, error) {
	wanted, err := selector.Parse(req.GetSelector())
	if err != nil {
		return nil, err
	}
	wanted = wanted.And(reach)
	v, err := c.view(ctx, tenantID, wanted, req.GetGroupBy())
	if err != nil {
		return nil, err
	}
	summary := &apiv1.FleetSummary{Tallies: v.tallies, GroupBy: v.groupBy, Groups: v.groups, GroupChoices: v.choices}
	var ids []string
	skip, size := int(req.GetOffset()), paging.Size(req.GetPageSize())
	for i, condition := range conditions {
		if len(req.GetStates()) > 0 && !slices.Contains(req.GetStates(), condition.state) || req.Connected != nil && req.GetConnected() != condition.connected {
			continue
		}
		rest := v.members[i][min(skip, len(v.members[i])):]
		for _, m := range rest[:min(len(rest), size-len(ids))] {
			ids = append(ids, m.id)
		}
		skip -= len(v.members[i]) - len(rest)
		summary.Matched += uint32(len(v.members[i]))
	}
	records, err := c.directory.Records(ctx, tenantID, ids)
	if err != nil {
		return nil, err
	}
	var page []*recordv1.Agent
	for _, id := range ids {
		if r := records[id]; r != nil && !r.GetDecommissioned() && wanted.Matches(fleet.Labels(r.GetAgent())) {
			page = append(page, r)
		}
	}
	if summary.Agents, err = c.directory.CompletePage(ctx, page); err != nil {
		return nil, err
	}
	return summary, nil
}

func (c *Cache) view(ctx context.Context, tenantID string, wanted selector.Selector, groupBy string) (*view, error) {
	r := c.get(tenantID)
	r.mu.Lock()
	defer r.mu.Unlock()
	if err := r.refresh(ctx, c.store); err != nil {
		return nil, err
	}
	all, key := r.inOrder(), viewKey{wanted.String(), groupBy}
	if r.views[key] == nil {
		if len(r.views) >= keptViews {
			clear(r.views)
		}
		r.views[key] = newView(matching(all, wanted), groupBy)
	}
	return r.views[key], nil
}

func matching(all []*member, wanted selector.Selector) []*member {
	if wanted.Empty() {
		return all
	}
	var members []*member
	keys, labels := wanted.Keys(), map[string]string{}
	for _, m := range all {
		clear(labels)
		for _, l := range m.labels {
			if l := l.Value(); slices.Contains(keys, l.key) {
				labels[l.key] = l.value
			}
		}
		if wanted.Matches(labels) {
			members = append(members, m)
		}
	}
	return members
}

func newView(members []*member, groupBy string) *view {
	v := &view{groupBy: groupBy}
	var byDefault string
	v.choices, byDefault = groupChoices(members)
	switch groupBy {
	case "":
		v.groupBy = byDefault
	case oneGroup:
		v.groupBy = ""
	}
	// Members in trouble come first, so they get the limited groups and names.
	groups, rest, names := map[string]*apiv1.FleetGroup{}, &apiv1.FleetGroup{Rest: true}, 0
	for _, m := range members {
		value := ""
		if v.groupBy != "" {
			value = m.label(v.groupBy)
		}
		if groups[value] == nil && len(groups) < fleet.FleetGroups {
			groups[value] = &apiv1.FleetGroup{Value: value}
		}
		v.members[m.condition] = append(v.members[m.condition], m)
		count(&v.tallies, m)
		tally := count(&cmp.Or(groups[value], rest).Tallies, m)
		if names < fleet.FleetNames && (conditions[m.condition].trouble || len(members) <= fleet.FleetNames) {
			tally.Agents = append(tally.Agents, &apiv1.AgentName{ServerId: m.id, Name: m.name})
			names++
		}
	}
	for _, value := range slices.Sorted(maps.Keys(groups)) {
		v.groups = append(v.groups, groups[value])
	}
	if len(rest.GetTallies()) > 0 {
		v.groups = append(v.groups, rest)
	}
	return v
}

// count adds a member to the last tally, or to a new tally if its condition differs.
func count(tallies *[]*apiv1.FleetTally, m *member) *apiv1.FleetTally {
	c := conditions[m.condition]
	if n := len(*tallies); n == 0 || (*tallies)[n-1].GetState() != c.state || (*tallies)[n-1].GetConnected() != c.connected {
		*tallies = append(*tallies, &apiv1.FleetTally{State: c.state, Connected: c.connected})
	}
	last := (*tallies)[len(*tallies)-1]
	last.Count++
	return last
}

// groupChoices lists the labels that would divide the members into groups, and picks a default.
// The default is a label, not a fact, that most members have. Of those it is the one with the most
// values, up to the number that still makes a readable map.
func groupChoices(members []*member) (choices []string, byDefault string) {
	const readable = 8
	uses := map[unique.Handle[label]]int{}
	for _, m := range members {
		for _, l := range m.labels {
			uses[l]++
		}
	}
	agents, values := map[string]int{}, map[string]int{}
	for l, n := range uses {
		agents[l.Value().key] += n
		values[l.Value().key]++
	}
	for key, n := range values {
		if n > 1 || agents[key] < len(members) {
			choices = append(choices, key)
		}
	}
	slices.SortFunc(choices, func(a, b string) int { return cmp.Or(agents[b]-agents[a], values[a]-values[b], strings.Compare(a, b)) })
	choices = choices[:min(len(choices), selector.MaxLabels)]
	for _, key := range choices {
		if !strings.HasPrefix(key, selector.FactPrefix) && 2*agents[key] > len(members) && values[key] <= readable && values[key] > values[byDefault] {
			byDefault = key
		}
	}
	slices.Sort(choices)
	return choices, byDefault
}
