package rollout

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/base/redact"
	"github.com/yakgate/yakgate/internal/base/waves"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/rollout/document"
	"github.com/yakgate/yakgate/jobs/engine"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// driftPage is the most agents that one page of drift covers. They are all asked at the same time.
const driftPage = 64

// shownTo hides a text's secrets from a caller who could not have written it.
func shownTo(p access.Principal, text string) string {
	if p.Role >= apiv1.Role_ROLE_OPERATOR && p.MayOrder(configs.command()) == nil {
		return text
	}
	return redact.Text(text)
}

// GetConfig returns a configuration, with the text of one version.
func (s *Service) GetConfig(
	ctx context.Context, p access.Principal, req *apiv1.GetConfigRequest,
) (*apiv1.GetConfigResponse, error) {
	config, err := s.configVersion(ctx, p, req.GetName(), req.GetVersion())
	if err != nil {
		return nil, err
	}
	if err := s.countNotRestored(ctx, p.TenantID, config.GetConfig()); err != nil {
		return nil, err
	}
	return config, nil
}

// configVersion is GetConfig without the count of agents that were not restored, which costs reads of the store.
func (s *Service) configVersion(
	ctx context.Context, p access.Principal, name, version string,
) (*apiv1.GetConfigResponse, error) {
	item, err := s.item(ctx, p, configs, name)
	if err != nil {
		return nil, err
	}
	v, err := findVersion(item, cmp.Or(version, item.GetAssignment().GetVersion()))
	if err != nil {
		return nil, err
	}
	if !p.MayReadOutputOf(v.GetCreatedBy()) {
		withheld := &apiv1.GetConfigResponse{Config: item, Version: v.GetVersion(), Content: access.Withheld, Withheld: true}
		return withheld, nil
	}
	text, err := s.body(ctx, ref{p.TenantID, configs, item.GetName()}, v)
	return &apiv1.GetConfigResponse{Config: item, Version: v.GetVersion(), Content: shownTo(p, string(text))}, err
}

// DiffConfig compares a version with another or with a text, or the two versions of a roll-out.
func (s *Service) DiffConfig(
	ctx context.Context, p access.Principal, req *apiv1.DiffConfigRequest,
) (*apiv1.DiffConfigResponse, error) {
	if req.GetRolloutId() != "" {
		return s.diffRollout(ctx, p, req)
	}
	from, err := s.readableConfig(ctx, p, req.GetName(), req.GetFromVersion())
	if err != nil {
		return nil, err
	}
	var label, text string
	if req.GetContent() != "" {
		prepared, _, err := prepare(from.GetConfig(), req.GetContent(), "")
		if err != nil {
			return nil, err
		}
		label = "given"
		text = shownTo(p, string(prepared))
	} else {
		to, err := s.readableConfig(ctx, p, req.GetName(), req.GetToVersion())
		if err != nil {
			return nil, err
		}
		label = "version " + to.GetVersion()
		text = to.GetContent()
	}
	return &apiv1.DiffConfigResponse{Diff: document.Diff("version "+from.GetVersion(), from.GetContent(), label, text)}, nil
}

// GetEffectiveConfig returns the configuration that an agent says it runs with.
func (s *Service) GetEffectiveConfig(
	ctx context.Context, p access.Principal, req *apiv1.GetEffectiveConfigRequest,
) (*apiv1.GetEffectiveConfigResponse, error) {
	agent, err := s.Fleet.Resolve(ctx, engine.Caller(p), req.GetName())
	if err != nil {
		return nil, err
	}
	if p.OwnOutputOnly {
		return nil, p.WithheldError("an agent's effective configuration")
	}
	files, err := s.effective(ctx, fleet.Server{TenantID: p.TenantID, ID: agent.GetAgent().GetServerId()})
	for name, text := range files {
		files[name] = shownTo(p, text)
	}
	return &apiv1.GetEffectiveConfigResponse{Files: files}, err
}

// ListDrift compares what a configuration's agents should have with what they have.
func (s *Service) ListDrift(
	ctx context.Context, p access.Principal, req *apiv1.ListDriftRequest,
) (*apiv1.ListDriftResponse, error) {
	if _, err := s.item(ctx, p, configs, req.GetName()); err != nil {
		return nil, err
	}
	c, err := s.catalog(ctx, p.TenantID)
	if err != nil {
		return nil, err
	}
	at := ref{p.TenantID, configs, req.GetName()}
	item := c.find(func(e *entry) bool { return refOf(p.TenantID, e.GetKind(), e.GetName()).key() == at.key() })
	if item == nil {
		return nil, at.notFound()
	}
	agents := &apiv1.ListAgentsResponse{Agents: make([]*apiv1.Agent, 1)}
	if req.GetAgent() != "" {
		agents.Agents[0], err = s.Fleet.Get(ctx, engine.Caller(p), req.GetAgent())
	} else {
		list := &apiv1.ListAgentsRequest{PageSize: driftPageSize(p), PageToken: req.GetPageToken()}
		agents, err = s.Fleet.List(ctx, engine.Caller(p), list)
	}
	if err != nil {
		return nil, err
	}
	page := &apiv1.ListDriftResponse{NextPageToken: agents.GetNextPageToken()}
	inspect := s.inspectFor(ctx, p, item.GetName(), len(agents.GetAgents()))
	var checks errgroup.Group
	if Kind(item.GetKind()) != File { // No agent is asked, so the checks only parse.
		checks.SetLimit(DriftComparisons)
	}
	for _, a := range agents.GetAgents() {
		labels := fleet.Labels(a)
		mine := item.offerTo(labels, item.reached[a.GetServerId()])
		if mine == nil || !mine.Kind.TakenBy(a) || a.GetState() == apiv1.AgentState_AGENT_STATE_REVOKED {
			continue
		}
		d := &apiv1.Drift{ServerId: a.GetServerId(), Name: a.GetName(), Version: mine.Version}
		page.Agents = append(page.Agents, d)
		if best := c.winner(item.slot(), a, labels, nil); best != mine {
			d.State, d.Reason = apiv1.DriftState_DRIFT_STATE_OVERRIDDEN, "by "+best.of.GetName()
		} else {
			checks.Go(func() error { return s.fillDrift(ctx, p, a, mine, inspect, d) })
		}
	}
	return page, checks.Wait()
}

// fillDrift fills in d with how an agent differs from an offer.
func (s *Service) fillDrift(
	ctx context.Context, p access.Principal, a *apiv1.Agent, o *offer, inspect inspectFunc, d *apiv1.Drift,
) error {
	defer withholdDrift(p, d)
	server := fleet.Server{TenantID: p.TenantID, ID: a.GetServerId()}
	statuses, err := s.agentStatuses(ctx, server.TenantID, []string{server.ID})
	if err != nil {
		return err
	}
	switch reported := itemStatusAt(statuses[server.ID], o.of.slot()); {
	case Tag(reported.GetTag()) != o.Tag() || Status(reported.GetStatus()) == Applying:
		d.State = apiv1.DriftState_DRIFT_STATE_PENDING
	case Status(reported.GetStatus()) == Failed:
		d.State, d.Reason = apiv1.DriftState_DRIFT_STATE_FAILED, reported.GetMessage()
	default:
		d.State = apiv1.DriftState_DRIFT_STATE_IN_SYNC
	}
	want, have, same := "", "", true
	if o.Kind != File {
		files, err := s.effective(ctx, server)
		if err != nil {
			return err
		}
		var unreadable error
		want, have, unreadable = align(o, files)
		if unreadable != nil && d.GetReason() == "" {
			d.Reason = safeMessage("the agent's configuration is not valid YAML: " + unreadable.Error())
		}
		same = want == have
		want, have = shownTo(p, want), shownTo(p, have)
	} else if d.GetState() == apiv1.DriftState_DRIFT_STATE_IN_SYNC {
		if s.Inspector == nil || fleet.PresenceOf(a) != waves.Connected {
			d.State, d.Reason = apiv1.DriftState_DRIFT_STATE_UNKNOWN, "the agent is not connected"
			return nil
		}
		have, same, err = inspect(server, o.Item)
		if err != nil {
			d.State, d.Reason = apiv1.DriftState_DRIFT_STATE_UNKNOWN, safeMessage(err.Error())
			return nil //nolint:nilerr // the error is this agent's drift
		}
		want = redact.Text(string(o.Body))
	}
	if same {
		return nil
	}
	d.Diff = clip(document.Diff("desired", want, "effective", have), paging.PageBytes/driftPage)
	if d.GetState() == apiv1.DriftState_DRIFT_STATE_IN_SYNC {
		d.State = apiv1.DriftState_DRIFT_STATE_DRIFTED
		if d.GetDiff() == "" {
			d.Reason = "only hidden values differ"
		}
	}
	return nil
}

// align returns the desired and the effective text in comparable forms. It looks for the configuration
// in the agent's file of the same name, or else in each other file, into which the agent may have merged it.
// Both texts are empty if the agent reports none.
func align(o *offer, files map[string]string) (want, have string, unreadable error) {
	names := slices.Sorted(maps.Keys(files))
	if _, ok := files[o.Name]; ok {
		names = []string{o.Name}
	}
	format := document.YAML
	if strings.HasSuffix(o.ContentType, "plain") {
		format = document.Text
	}
	texts := make([]string, len(names))
	for i, name := range names {
		texts[i] = files[name]
	}
	return document.Align(string(o.Body), format, texts...)
}
