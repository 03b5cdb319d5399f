package console

import (
	"slices"
	"strings"

	"github.com/google/uuid"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/idprefix"
	"github.com/yakgate/yakgate/internal/base/namepattern"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

type searchView struct {
	basePage
	Text     string
	Agents   []*apiv1.Agent
	Jobs     []*apiv1.Job
	Batches  []*apiv1.Batch
	Rollouts []*apiv1.Rollout
	// Names maps the server ID of each job to its agent's name.
	Names map[string]string
	// Partly is set if there may be more matches than the page shows.
	Partly bool
}

// searchPage finds agents by a part of their name or by an ID, and jobs, batches and roll-outs by the start of their
// ID. It goes straight to the only match.
func searchPage(v *request) (view, error) {
	page := &searchView{basePage: v.basePage("search", "Search"), Text: v.text("q")}
	if page.Text == "" || len(page.Text) > wirelimit.NameBytes {
		return page, nil
	}
	if err := page.findAgents(v); err != nil {
		return nil, err
	}
	if err := page.findByID(v); err != nil {
		return nil, err
	}
	switch {
	case page.Partly || len(page.Agents)+len(page.Jobs)+len(page.Batches)+len(page.Rollouts) != 1:
		page.Names = v.names(serversOf(page.Jobs))
		return page, nil
	case len(page.Agents) == 1:
		return v.goTo(nil, "agents", page.Agents[0].GetServerId())
	case len(page.Jobs) == 1:
		return v.goTo(nil, "jobs", page.Jobs[0].GetId())
	case len(page.Batches) == 1:
		return v.goTo(nil, "batches", page.Batches[0].GetId())
	}
	return v.goTo(nil, "rollouts", page.Rollouts[0].GetId())
}

func (p *searchView) findAgents(v *request) error {
	pattern := p.Text
	if !namepattern.IsPattern(pattern) && len(pattern)+2 <= wirelimit.NameBytes {
		pattern = "*" + pattern + "*"
	}
	req := &apiv1.ListAgentsRequest{Names: []string{pattern}, PageSize: rowsPerPage}
	for range ConsoleSearchCalls {
		list, err := v.fleet.ListAgents(v.ctx, req)
		if err != nil {
			return err
		}
		p.Agents = append(p.Agents, list.GetAgents()...)
		req.PageToken = list.GetNextPageToken()
		if req.GetPageToken() == "" || len(p.Agents) >= rowsPerPage {
			break
		}
	}
	p.Partly = req.GetPageToken() != ""
	slices.SortFunc(p.Agents, func(a, b *apiv1.Agent) int { return strings.Compare(a.GetName(), b.GetName()) })

	// The agent with exactly this name or ID comes first, however many others match.
	exact, err := v.agent(p.Text)
	if err != nil {
		if code := fault.FromStatus(err).Code; code == fault.NotFound || code == fault.InvalidArgs || code == fault.Conflict {
			return nil // No agent has this name or ID, or several have.
		}
		return err
	}
	p.Agents = slices.DeleteFunc(p.Agents, func(a *apiv1.Agent) bool { return a.GetServerId() == exact.GetServerId() })
	p.Agents = slices.Insert(p.Agents, 0, exact)
	return nil
}

func (p *searchView) findByID(v *request) error {
	prefix := strings.ToLower(p.Text)
	if _, ok := idprefix.Parse(prefix); !ok && !isWholeID(prefix) {
		return nil
	}
	jobs, err := v.jobs.ListJobs(v.ctx, &apiv1.ListJobsRequest{IdPrefix: prefix, PageSize: rowsPerPage})
	if err != nil {
		return err
	}
	batches, err := v.batches.ListBatches(v.ctx, &apiv1.ListBatchesRequest{IdPrefix: prefix, PageSize: rowsPerPage})
	if err != nil {
		return err
	}
	rollouts, err := v.rollouts.ListRollouts(v.ctx, &apiv1.ListRolloutsRequest{IdPrefix: prefix, PageSize: rowsPerPage})
	if err != nil {
		return err
	}
	p.Jobs = jobs.GetJobs()
	p.Batches = batches.GetBatches()
	p.Rollouts = rollouts.GetRollouts()
	p.Partly = p.Partly || jobs.GetNextPageToken()+batches.GetNextPageToken()+rollouts.GetNextPageToken() != ""
	return nil
}

// isWholeID reports whether text is an ID in the form that the API gives.
func isWholeID(text string) bool {
	id, err := uuid.Parse(text)
	return err == nil && id.String() == text
}
