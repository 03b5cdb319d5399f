package console

import (
	"cmp"
	"fmt"

	"github.com/yakgate/yakgate/gateway/internal/console/ui"
	"github.com/yakgate/yakgate/internal/audit"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// recentRows is the length of the tables of recent jobs and events on an agent's page.
const recentRows = 10

type agentView struct {
	basePage
	Agent    *apiv1.Agent
	Charts   []ui.Chart
	Presence []*apiv1.Event
	Jobs     []*apiv1.Job
}

func agentPage(v *request) (view, error) {
	a, err := v.fleet.GetAgent(v.ctx, &apiv1.GetAgentRequest{Name: v.r.PathValue("name")})
	if err != nil {
		return nil, err
	}
	id := a.GetServerId()
	page := &agentView{basePage: v.livePage("agent", a.GetName(), quick), Agent: a}
	load, err := v.fleet.GetAgentLoad(v.ctx, &apiv1.GetAgentLoadRequest{Name: id})
	if err != nil {
		return nil, err
	}
	series := load.GetSeries()[0]
	if v.text("range") == "day" {
		series = load.GetSeries()[1]
	}
	page.Charts = ui.ChartsOf(series, a)
	jobs, err := v.jobs.ListJobs(v.ctx, &apiv1.ListJobsRequest{ServerId: id, PageSize: recentRows})
	if err != nil {
		return nil, err
	}
	page.Jobs = jobs.GetJobs()
	// A stable agent's events are far back in a busy log, so finding them is expensive. Search
	// again only when the agent has changed in a way that logs an event.
	latestChange := fmt.Sprint(a.GetStateSince().AsTime(), a.GetConnected(), a.GetRemoteAddress(),
		a.GetCapabilityHash(), a.GetServiceStates())
	page.Presence, err = cmp.Or(v.cache, new(streamCache)).presence.getByKey(latestChange, func() ([]*apiv1.Event, error) {
		filter := &apiv1.EventFilter{ServerId: id, Types: []string{
			audit.AgentEnrolled, audit.AgentHello, audit.AgentDisconnected, audit.AgentStateChanged,
		}}
		page, err := v.events.ListEvents(v.ctx, &apiv1.ListEventsRequest{Filter: filter, NewestFirst: true, PageSize: recentRows})
		return page.GetEvents(), err
	})
	return page, err
}

func actOnAgent(v *request) (_ view, err error) {
	name := v.r.PathValue("name")
	switch v.r.PathValue("action") {
	case "release":
		_, err = v.fleet.ReleaseAgent(v.ctx, &apiv1.ReleaseAgentRequest{Name: name})
	case "approve":
		_, err = v.fleet.ApproveAgent(v.ctx, &apiv1.ApproveAgentRequest{Name: name})
	default:
		return noSuchPage(v)
	}
	return v.goTo(err, "agents", name)
}
