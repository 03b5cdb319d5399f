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

// observation is all that is known of a target whose wave has started.
type observation struct {
	slot slot
	// want is 0 if the agent is to have nothing in the slot.
	want        Tag
	agentStatus *recordv1.Standing
	presence    waves.Presence
	// offered is when the target's wave started. watched is when the driver began to watch it.
	offered, watched time.Time
}

// evaluate says what has become of a target, and why. It does no I/O.
func (o observation) evaluate(plan waves.Plan, now time.Time) (apiv1.TargetState, string) {
	st := o.agentStatus
	complaint := cmp.Or(st.GetComplaint(), "no reason given")
	status, since, message := o.progress()
	switch {
	case status == Failed:
		return targetFailed, cmp.Or(message, "the agent could not apply it")
	case status == Applied && !st.GetBrokeAt().AsTime().Before(latest(since, o.offered)):
		return targetFailed, "applied, and then unhealthy: " + complaint
	}
	seen := waves.Observation{Phase: waves.Offered, Since: latest(o.offered, o.watched), Presence: o.presence}
	if status == Applied && !st.GetUnhealthy() {
		seen.Phase = waves.Applied
		seen.Since = latest(seen.Since, since, st.GetHealthSince().AsTime())
	}
	switch plan.Evaluate(seen, now) {
	case waves.Succeeded:
		return targetSucceeded, ""
	case waves.WentOffline:
		return targetSilent, "the agent went offline"
	case waves.TimedOut:
		if status == Applied {
			return targetFailed, fmt.Sprintf("applied, but not healthy within %s: %s", plan.StartTimeout, complaint)
		}
		if o.slot.kind == Pipeline && o.want != 0 && Tag(itemStatusAt(st, o.slot).GetTag()) == o.want {
			return targetFailed, fmt.Sprintf("not applied within %s: %s", plan.StartTimeout, firstCheckHint)
		}
		return targetFailed, fmt.Sprintf("not applied within %s", plan.StartTimeout)
	default:
		return targetRunning, ""
	}
}

// progress is how far the agent has come, and since when. The removal of an item counts as
// applied once the agent no longer has the item, and is not applying any other item of its kind.
func (o observation) progress() (status Status, since time.Time, message string) {
	reported := itemStatusAt(o.agentStatus, o.slot)
	if o.want != 0 {
		if Tag(reported.GetTag()) != o.want {
			return Applying, since, ""
		}
		return Status(reported.GetStatus()), reported.GetSince().AsTime(), reported.GetMessage()
	}
	status = Applied
	for _, h := range o.agentStatus.GetHoldings() {
		switch {
		case Kind(h.GetKind()) != o.slot.kind:
		case Status(h.GetStatus()) == Failed && h.GetSince().AsTime().After(o.offered):
			return Failed, since, h.GetMessage()
		case Status(h.GetStatus()) == Applying, h == reported:
			status = Applying
		}
	}
	return status, o.agentStatus.GetHoldingsSince().AsTime(), ""
}

func latest(times ...time.Time) time.Time { return slices.MaxFunc(times, time.Time.Compare) }
