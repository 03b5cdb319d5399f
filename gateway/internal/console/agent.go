package console

import (
	"fmt"

	"github.com/yakgate/yakgate/gateway/internal/console/ui"
	"github.com/yakgate/yakgate/internal/audit"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// recentRows is the length of the tables of recent jobs and events on an agent's page.
const recentRows = 10

type agentView struct {
	basePage
	Agent  *apiv1.Agent
	Charts []ui.Chart
	// Presence has the agent's connections and changes of state. ServiceChanges is a list of its own, so that a
	// service that keeps restarting cannot push those out.
	Presence, ServiceChanges []*apiv1.Event
	Jobs                     []*apiv1.Job
}

func agentPage(v *request) (view, error) {
	a, err := v.agent(v.r.PathValue("name"))
	if err != nil {
		return nil, err
	}
	page := &agentView{basePage: v.livePage("agent", a.GetName(), quick), Agent: a}
	if a.GetDecommissioned() {
		page.Refresh = slow
	} else if err := page.loadCharts(v); err != nil {
		return nil, err
	}
	jobs, err := v.jobs.ListJobs(v.ctx, &apiv1.ListJobsRequest{ServerId: a.GetServerId(), PageSize: recentRows})
	if err != nil {
		return nil, err
	}
	page.Jobs = jobs.GetJobs()
	return page, page.loadHistory(v)
}

func (p *agentView) loadCharts(v *request) error {
	load, err := v.fleet.GetAgentLoad(v.ctx, &apiv1.GetAgentLoadRequest{Name: p.Agent.GetServerId()})
	if err != nil {
		return err
	}
	series := load.GetSeries()[0]
	if v.text("range") == "day" {
		series = load.GetSeries()[1]
	}
	p.Charts = ui.ChartsOf(series, p.Agent)
	return nil
}

// loadHistory finds the agent's latest events. A stable agent's are far back in a busy log, so finding them is
// expensive. A live page searches again only when the agent has changed in a way that logs such an event.
func (p *agentView) loadHistory(v *request) (err error) {
	a := p.Agent
	newest := func(changed string, types ...string) func() ([]*apiv1.Event, error) {
		return func() ([]*apiv1.Event, error) {
			filter := &apiv1.EventFilter{ServerId: a.GetServerId(), Types: types, Details: map[string]string{"changed": changed}}
			page, err := v.events.ListEvents(v.ctx, &apiv1.ListEventsRequest{Filter: filter, NewestFirst: true, PageSize: recentRows})
			return page.GetEvents(), err
		}
	}
	connection := fmt.Sprint(a.GetStateSince().AsTime(), a.GetConnected(), a.GetRemoteAddress())
	p.Presence, err = v.kept().presence.getByKey(connection,
		newest("", audit.AgentEnrolled, audit.AgentHello, audit.AgentDisconnected, audit.AgentStateChanged))
	if err != nil {
		return err
	}
	p.ServiceChanges, err = v.kept().services.getByKey(fmt.Sprint(a.GetServiceStates()), newest("services", audit.AgentStateChanged))
	return err
}

func actOnAgent(v *request) (_ view, err error) {
	name := v.r.PathValue("name")
	switch v.r.PathValue("action") {
	case "release":
		_, err = v.fleet.ReleaseAgent(v.ctx, &apiv1.ReleaseAgentRequest{Name: name})
	case "approve":
		_, err = v.fleet.ApproveAgent(v.ctx, &apiv1.ApproveAgentRequest{Name: name})
	case "rename":
		var renamed *apiv1.Agent
		renamed, err = v.fleet.RenameAgent(v.ctx, &apiv1.RenameAgentRequest{Name: name, NewName: v.text("name")})
		name = renamed.GetServerId()
	case "dismiss":
		_, err = v.fleet.DismissProblem(v.ctx, &apiv1.DismissProblemRequest{Name: name, Subject: v.text("subject")})
	default:
		return noSuchPage(v)
	}
	return v.goTo(err, "agents", name)
}
