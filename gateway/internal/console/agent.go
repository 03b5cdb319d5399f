package console

import (
	"cmp"
	"fmt"

	"github.com/yakgate/yakgate/gateway/internal/console/look"
	"github.com/yakgate/yakgate/internal/audit"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// recentRows is for the short tables of an agent's page.
const recentRows = 10

type agentView struct {
	frame
	Agent    *apiv1.Agent
	Charts   []look.Chart
	Presence []*apiv1.Event
	Jobs     []*apiv1.Job
}

func agentPage(v *visit) (view, error) {
	a, err := v.fleet.GetAgent(v.ctx, &apiv1.GetAgentRequest{Name: v.r.PathValue("name")})
	if err != nil {
		return nil, err
	}
	page, id := &agentView{frame: v.liveFrame("agent", a.GetName(), quick), Agent: a}, a.GetServerId()
	load, err := v.fleet.GetAgentLoad(v.ctx, &apiv1.GetAgentLoadRequest{Name: id})
	if err != nil {
		return nil, err
	}
	series := load.GetSeries()[0]
	if v.text("range") == "day" {
		series = load.GetSeries()[1]
	}
	page.Charts = look.ChartsOf(series, a)
	jobs, err := v.jobs.ListJobs(v.ctx, &apiv1.ListJobsRequest{ServerId: id, PageSize: recentRows})
	if err != nil {
		return nil, err
	}
	page.Jobs = jobs.GetJobs()
	// A steady agent's few events lie far back in a busy log, so the search is made
	// again only when there is something new to find.
	latestChange := fmt.Sprint(a.GetStateSince().AsTime(), a.GetConnected(), a.GetRemoteAddress(), a.GetCapabilityHash(), a.GetServiceStates())
	page.Presence, err = cmp.Or(v.memory, new(memory)).presence.until(latestChange, func() ([]*apiv1.Event, error) {
		filter := &apiv1.EventFilter{ServerId: id, Types: []string{audit.AgentEnrolled, audit.AgentHello, audit.AgentDisconnected, audit.AgentStateChanged}}
		page, err := v.events.ListEvents(v.ctx, &apiv1.ListEventsRequest{Filter: filter, NewestFirst: true, PageSize: recentRows})
		return page.GetEvents(), err
	})
	return page, err
}

func actOnAgent(v *visit) (_ view, err error) {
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
