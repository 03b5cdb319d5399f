package rollout

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/yakgate/yakgate/internal/base/waves"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// observation is all that is known of a target whose turn has come.
type observation struct {
	slot slot
	// want is 0 if the agent is to have nothing in the slot.
	want     Tag
	standing *recordv1.Standing
	presence waves.Presence
	// offered is when its wave started, and watched since when it has been observed.
	offered, watched time.Time
}

// judge says what has become of a target, and why. It does no I/O.
func (o observation) judge(plan waves.Plan, now time.Time) (apiv1.TargetState, string) {
	st := o.standing
	status, since, message := o.progress()
	switch {
	case status == Failed:
		return targetFailed, cmp.Or(message, "the agent could not apply it")
	case status == Applied && !st.GetBrokeAt().AsTime().Before(latest(since, o.offered)):
		return targetFailed, "applied, and then unhealthy: " + cmp.Or(st.GetComplaint(), "no reason given")
	}
	sighting := waves.Observation{Phase: waves.Offered, Since: latest(o.offered, o.watched), Presence: o.presence}
	if status == Applied && !st.GetUnhealthy() {
		sighting.Phase, sighting.Since = waves.Applied, latest(sighting.Since, since, st.GetHealthSince().AsTime())
	}
	switch plan.Judge(sighting, now) {
	case waves.Succeeded:
		return targetSucceeded, ""
	case waves.Vanished:
		return targetSilent, "the agent went offline"
	case waves.Late:
		if status == Applied {
			return targetFailed, fmt.Sprintf("applied, but not healthy within %s: %s", plan.Patience, cmp.Or(st.GetComplaint(), "no reason given"))
		}
		return targetFailed, fmt.Sprintf("not applied within %s", plan.Patience)
	default:
		return targetRunning, ""
	}
}

// progress is how far the agent has come, and since when. An item is taken away
// once the agent no longer has it, and has digested what is left of its kind.
func (o observation) progress() (status Status, since time.Time, message string) {
	held := holdingAt(o.standing, o.slot)
	if o.want != 0 {
		if Tag(held.GetTag()) != o.want {
			return Applying, since, ""
		}
		return Status(held.GetStatus()), held.GetSince().AsTime(), held.GetMessage()
	}
	status = Applied
	for _, h := range o.standing.GetHoldings() {
		switch {
		case Kind(h.GetKind()) != o.slot.kind:
		case Status(h.GetStatus()) == Failed && h.GetSince().AsTime().After(o.offered):
			return Failed, since, h.GetMessage()
		case Status(h.GetStatus()) == Applying, h == held:
			status = Applying
		}
	}
	return status, o.standing.GetHoldingsSince().AsTime(), ""
}

func latest(times ...time.Time) time.Time { return slices.MaxFunc(times, time.Time.Compare) }
