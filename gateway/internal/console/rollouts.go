package console

import (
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
	// NoDiff says why the differences cannot be shown.
	NoDiff string
	// NotRestored are the first targets that may still have a change that was rolled back.
	NotRestored []ui.Target
}

// MayRestoreAgain reports whether a restore has failed that the user can repeat.
func (p *rolloutView) MayRestoreAgain() bool {
	failed := func(t *apiv1.RolloutTarget) bool { return t.GetRestore() == apiv1.RestoreState_RESTORE_STATE_FAILED }
	// With no earlier version, the restore is a removal, which can be repeated only for a file.
	repeatable := p.Rollout.GetKind() == "file" || p.Rollout.GetFrom() != nil && !isPackage(p.Rollout)
	return repeatable && slices.ContainsFunc(p.Rollout.GetNotRestored(), failed) && p.May("RolloutService/RollBackConfig")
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
	if r.GetFinishedAt() != nil && r.GetCounts().GetNotRestored() == 0 {
		page.Refresh = slow
	} else if r.GetFinishedAt() != nil || r.GetCounts().GetTotal() > rowsPerPage {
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
	page.Waves = ui.WavesOf(ui.RolloutTargets(r, targets))
	page.NotRestored = ui.RolloutTargets(r, r.GetNotRestored())
	if isPackage(r) {
		return page, nil
	}
	diff, err := v.kept().diff.get("", func() (*apiv1.DiffConfigResponse, error) { return v.diff(r) })
	page.Diff = ui.DiffLines(diff.GetDiff())
	page.NoDiff = diff.GetUnavailable()
	return page, err
}

// diff compares the texts that a roll-out itself had. The rest of its page can be shown without them.
func (v *request) diff(r *apiv1.Rollout) (*apiv1.DiffConfigResponse, error) {
	reply, err := v.rollouts.DiffConfig(v.ctx, &apiv1.DiffConfigRequest{Name: r.GetName(), RolloutId: r.GetId()})
	if err == nil {
		return reply, nil
	}
	switch fault.FromStatus(err).Code {
	case fault.Forbidden:
		return &apiv1.DiffConfigResponse{Unavailable: access.Withheld}, nil
	case fault.NotFound:
		return &apiv1.DiffConfigResponse{Unavailable: "its versions are not kept any more"}, nil
	}
	return nil, err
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
	case "restore":
		r, err = v.restoreAgain(id)
	default:
		return noSuchPage(v)
	}
	return v.goTo(err, "rollouts", r.GetId())
}

// restoreAgain sends the version in force once more, after a roll-back could not restore it on some agents.
// For a file, it also repeats the removals that failed.
func (v *request) restoreAgain(id string) (*apiv1.Rollout, error) {
	if err := v.may("RolloutService/RollBackConfig"); err != nil {
		return nil, err
	}
	r, err := v.rollouts.GetRollout(v.ctx, &apiv1.GetRolloutRequest{Id: id})
	switch {
	case err != nil:
		return nil, err
	case r.GetCounts().GetNotRestored() == 0:
		return r, nil
	}
	return v.rollouts.RollBackConfig(v.ctx, &apiv1.RollBackConfigRequest{
		Name: r.GetName(), Again: true, Plan: r.GetPlan(), IdempotencyKey: v.idempotencyKey(),
	})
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
		return v.rollouts.AssignPackage(v.ctx, &apiv1.AssignPackageRequest{
			Name: r.GetName(), Version: version, Plan: r.GetPlan(), IdempotencyKey: v.idempotencyKey(),
		})
	case r.GetRevertible():
		return v.rollouts.RollBackConfig(v.ctx, &apiv1.RollBackConfigRequest{
			Name: r.GetName(), Version: version, Plan: r.GetPlan(), IdempotencyKey: v.idempotencyKey(),
		})
	}
	latest, err := v.rollouts.GetRollout(v.ctx, &apiv1.GetRolloutRequest{Id: r.GetName()})
	switch {
	case err != nil:
		return nil, err
	case latest.GetId() == r.GetId():
		return nil, fault.New(fault.WrongState,
			"this roll-out is not a finished change from a version that is still kept, or it changed more than the version, "+
				"so the console cannot roll it back")
	case r.GetState() == apiv1.RolloutState_ROLLOUT_STATE_SUCCEEDED && version != "" && latest.GetTo().GetVersion() == version:
		return latest, nil // This is a second click, and the first has reverted the roll-out.
	}
	return nil, fault.New(fault.WrongState, "%s has had another roll-out since this one; look at that first", r.GetName())
}
