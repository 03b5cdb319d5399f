package rollout

import (
	"google.golang.org/protobuf/proto"

	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// startedTargets is how many targets are in the waves that have started.
func startedTargets(r *apiv1.Rollout) uint32 {
	plan, err := planOf(r.GetPlan(), r.GetCounts().GetTotal())
	if err != nil { // A plan is checked before it is stored.
		return r.GetCounts().GetTotal()
	}
	_, started := plan.Wave(int(r.GetWave()))
	return uint32(started)
}

// fullCounts adds to a roll-out's stored counts those that follow from them. Because they are never
// stored, they are also right for the roll-outs of v0.1.0.
func fullCounts(r *apiv1.Rollout) *apiv1.RolloutCounts {
	c := new(apiv1.RolloutCounts)
	proto.Merge(c, r.GetCounts())
	started := startedTargets(r)
	if r.GetState() != rolledBack {
		c.Pending = c.GetTotal() - started
		return c
	}
	c.Skipped = c.GetTotal() - started
	c.Cancelled = started - min(started, c.GetSucceeded()+c.GetFailed()+c.GetSilent()+c.GetOffline())
	return c
}
