package console

import (
	"cmp"
	"slices"

	"github.com/yakgate/yakgate/gateway/internal/console/ui"
	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// wavesPerPage is the most waves on one page. Each wave takes one call of the API.
const wavesPerPage = 20

type rolloutsView struct {
	basePage
	*apiv1.ListRolloutsResponse
}

func rolloutsPage(v *request) (view, error) {
	list, err := v.rollouts.ListRollouts(v.ctx, &apiv1.ListRolloutsRequest{PageSize: rowsPerPage, PageToken: v.text("page")})
	return &rolloutsView{v.livePage("rollouts", "Roll-outs", steady), list}, err
}

type rolloutView struct {
	basePage
	Rollout *apiv1.Rollout
	// Spent is how many targets count against the failure budget.
	Spent uint32
	Waves []ui.Wave
	Next  string
	Diff  []ui.DiffLine
}

func isPackage(r *apiv1.Rollout) bool {
	return slices.Contains([]string{"yak-agent", "top-level", "addon"}, r.GetKind())
}

func rolloutPage(v *request) (view, error) {
	r, err := v.rollouts.GetRollout(v.ctx, &apiv1.GetRolloutRequest{Id: v.r.PathValue("id")})
	if err != nil {
		return nil, err
	}
	page := &rolloutView{
		basePage: v.livePage("rollout", "Roll-out of "+r.GetName(), quick), Rollout: r, Next: v.text("page"),
		Spent: r.GetCounts().GetFailed() + r.GetCounts().GetSilent(),
	}
	if r.GetFinishedAt() != nil {
		page.Refresh = slow
	} else if r.GetCounts().GetTotal() > rowsPerPage {
		page.Refresh = steady
	}
	var targets []*apiv1.RolloutTarget
	for range min(r.GetWaves(), wavesPerPage) {
		wave, err := v.rollouts.ListRolloutTargets(v.ctx, &apiv1.ListRolloutTargetsRequest{Id: r.GetId(), PageToken: page.Next})
		if err != nil {
			return nil, err
		}
		targets = append(targets, wave.GetTargets()...)
		page.Next = wave.GetNextPageToken()
		if page.Next == "" || len(targets) >= 10*rowsPerPage {
			break
		}
	}
	page.Waves = ui.WavesOf(targets)
	from, to := r.GetFrom().GetVersion(), r.GetTo().GetVersion()
	if isPackage(r) || to == "" {
		return page, nil
	}
	diff, err := cmp.Or(v.cache, new(streamCache)).diff.get(func() (string, error) { return v.diff(r.GetName(), from, to) })
	page.Diff = ui.DiffLines(diff)
	if err != nil && fault.FromStatus(err).Code == fault.NotFound { // The version is not kept any more.
		err = nil
	}
	return page, err
}

func (v *request) diff(name, from, to string) (string, error) {
	if from == "" {
		first, err := v.rollouts.GetConfig(v.ctx, &apiv1.GetConfigRequest{Name: name, Version: to})
		return ui.AllAdded(first.GetContent()), err
	}
	reply, err := v.rollouts.DiffConfig(v.ctx, &apiv1.DiffConfigRequest{Name: name, FromVersion: from, ToVersion: to})
	if err != nil && fault.FromStatus(err).Code == fault.Forbidden { // The rest of the page can still be shown.
		return access.Withheld, nil
	}
	return reply.GetDiff(), err
}

func actOnRollout(v *request) (_ view, err error) {
	var r *apiv1.Rollout
	switch id := v.r.PathValue("id"); v.r.PathValue("action") {
	case "pause":
		r, err = v.rollouts.PauseRollout(v.ctx, &apiv1.PauseRolloutRequest{Id: id})
	case "resume":
		r, err = v.rollouts.ResumeRollout(v.ctx, &apiv1.ResumeRolloutRequest{Id: id})
	case "abort":
		r, err = v.rollouts.AbortRollout(v.ctx, &apiv1.AbortRolloutRequest{Id: id})
	case "revert":
		r, err = v.revert(id)
	default:
		return noSuchPage(v)
	}
	return v.goTo(err, "rollouts", r.GetId())
}

// revert rolls out the version that a roll-out replaced. It names that version in its request,
// because a request for "the previous version" would make a second click undo the first.
func (v *request) revert(id string) (*apiv1.Rollout, error) {
	if err := v.may("RolloutService/RollBackConfig"); err != nil {
		return nil, err
	}
	r, err := v.rollouts.GetRollout(v.ctx, &apiv1.GetRolloutRequest{Id: id})
	if err != nil {
		return nil, err
	}
	version := r.GetFrom().GetVersion()
	switch {
	case r.GetRevertible() && isPackage(r):
		return v.rollouts.AssignPackage(v.ctx, &apiv1.AssignPackageRequest{Name: r.GetName(), Version: version, Plan: r.GetPlan()})
	case r.GetRevertible():
		return v.rollouts.RollBackConfig(v.ctx, &apiv1.RollBackConfigRequest{Name: r.GetName(), Version: version, Plan: r.GetPlan()})
	}
	latest, err := v.rollouts.GetRollout(v.ctx, &apiv1.GetRolloutRequest{Id: r.GetName()})
	switch {
	case err != nil:
		return nil, err
	case latest.GetId() == r.GetId():
		return nil, fault.New(fault.WrongState,
			"this roll-out is not a finished change from a version that is still kept, or it changed more than the version; "+
				"use `yakgate config rollback` or `yakgate package assign`")
	case r.GetState() == apiv1.RolloutState_ROLLOUT_STATE_SUCCEEDED && version != "" && latest.GetTo().GetVersion() == version:
		return latest, nil // This is a second click, and the first has reverted the roll-out.
	}
	return nil, fault.New(fault.WrongState, "%s has had another roll-out since this one; look at that first", r.GetName())
}
