package console

import (
	"cmp"
	"slices"

	"github.com/yakgate/yakgate/gateway/internal/console/look"
	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// wavesPerPage bounds the calls for one page, of which each brings one wave.
const wavesPerPage = 20

type rolloutsView struct {
	frame
	*apiv1.ListRolloutsResponse
}

func rolloutsPage(v *visit) (view, error) {
	list, err := v.rollouts.ListRollouts(v.ctx, &apiv1.ListRolloutsRequest{PageSize: rowsPerPage, PageToken: v.text("page")})
	return &rolloutsView{v.liveFrame("rollouts", "Roll-outs", steady), list}, err
}

type rolloutView struct {
	frame
	Rollout *apiv1.Rollout
	Spent   uint32
	Waves   []look.Wave
	Next    string
	Diff    []look.DiffLine
}

func isPackage(r *apiv1.Rollout) bool {
	return slices.Contains([]string{"yak-agent", "top-level", "addon"}, r.GetKind())
}

func rolloutPage(v *visit) (view, error) {
	r, err := v.rollouts.GetRollout(v.ctx, &apiv1.GetRolloutRequest{Id: v.r.PathValue("id")})
	if err != nil {
		return nil, err
	}
	page := &rolloutView{
		frame: v.liveFrame("rollout", "Roll-out of "+r.GetName(), quick), Rollout: r, Next: v.text("page"),
		Spent: r.GetCounts().GetFailed() + r.GetCounts().GetSilent(),
	}
	if r.GetFinishedAt() != nil {
		page.Pace = slow
	} else if r.GetCounts().GetTotal() > rowsPerPage {
		page.Pace = steady
	}
	var targets []*apiv1.RolloutTarget
	for range min(r.GetWaves(), wavesPerPage) {
		wave, err := v.rollouts.ListRolloutTargets(v.ctx, &apiv1.ListRolloutTargetsRequest{Id: r.GetId(), PageToken: page.Next})
		if err != nil {
			return nil, err
		}
		if targets, page.Next = append(targets, wave.GetTargets()...), wave.GetNextPageToken(); page.Next == "" || len(targets) >= 10*rowsPerPage {
			break
		}
	}
	page.Waves = look.WavesOf(targets)
	from, to := r.GetFrom().GetVersion(), r.GetTo().GetVersion()
	if isPackage(r) || to == "" {
		return page, nil
	}
	diff, err := cmp.Or(v.memory, new(memory)).diff.get("", func() (string, error) { return v.diff(r.GetName(), from, to) })
	page.Diff = look.DiffLines(diff)
	if err != nil && fault.FromStatus(err).Code == fault.NotFound { // the version has been dropped since
		err = nil
	}
	return page, err
}

func (v *visit) diff(name, from, to string) (string, error) {
	if from == "" {
		first, err := v.rollouts.GetConfig(v.ctx, &apiv1.GetConfigRequest{Name: name, Version: to})
		return look.AllAdded(first.GetContent()), err
	}
	reply, err := v.rollouts.DiffConfig(v.ctx, &apiv1.DiffConfigRequest{Name: name, FromVersion: from, ToVersion: to})
	return reply.GetDiff(), err
}

func actOnRollout(v *visit) (_ view, err error) {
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

// revert names the version to go back to. Without one, a second click would undo
// the first.
func (v *visit) revert(id string) (*apiv1.Rollout, error) {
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
