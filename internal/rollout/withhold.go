package rollout

import (
	"context"

	"github.com/yakgate/yakgate/internal/access"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// A configuration's text is the args of the jobs that deliver it, and what an agent says about
// a text is their output. So a key with OwnOutputOnly sees only the versions that it added. It sees
// nothing that agents report, because they may quote any version of any configuration.

// readableConfig is configVersion, and refuses a version whose text is withheld.
func (s *Service) readableConfig(
	ctx context.Context, p access.Principal, name, version string,
) (*apiv1.GetConfigResponse, error) {
	config, err := s.configVersion(ctx, p, name, version)
	if config.GetWithheld() {
		return nil, p.WithheldError("the text of version " + config.GetVersion())
	}
	return config, err
}

// present prepares roll-outs that are about to be returned to a caller.
func (s *Service) present(ctx context.Context, p access.Principal, rollouts ...*apiv1.Rollout) error {
	for _, r := range rollouts {
		r.Counts = fullCounts(r)
		for _, t := range r.GetNotRestored() {
			showTarget(r, t)
		}
		withholdTargets(p, r.GetFailures())
		withholdTargets(p, r.GetNotRestored())
	}
	return s.setRevertible(ctx, p.TenantID, rollouts...)
}

// withholdTargets replaces the reasons that may quote an agent.
func withholdTargets(p access.Principal, targets []*apiv1.RolloutTarget) {
	for _, t := range targets {
		if p.OwnOutputOnly && t.GetState() == targetFailed {
			t.Reason = access.Withhold(t.GetReason())
		}
		if p.OwnOutputOnly && t.GetRestore() == restoreFailed {
			t.RestoreReason = access.Withhold(t.GetRestoreReason())
		}
	}
}

// withholdDrift replaces the difference, and a reason that may quote an agent.
func withholdDrift(p access.Principal, d *apiv1.Drift) {
	if !p.OwnOutputOnly {
		return
	}
	d.Diff = access.Withhold(d.GetDiff())
	if d.GetState() != apiv1.DriftState_DRIFT_STATE_DRIFTED {
		d.Reason = access.Withhold(d.GetReason())
	}
}
