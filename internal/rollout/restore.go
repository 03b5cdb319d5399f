package rollout

import (
	"cmp"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/base/waves"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

const (
	restorePending   = apiv1.RestoreState_RESTORE_STATE_PENDING
	restoreFailed    = apiv1.RestoreState_RESTORE_STATE_FAILED
	restored         = apiv1.RestoreState_RESTORE_STATE_RESTORED
	restoreNotNeeded = apiv1.RestoreState_RESTORE_STATE_NOT_NEEDED

	// reportDelay is how long after a rollback the code that delivers items may still report that it has
	// sent the change. Until then, an agent's old status does not prove that it was never sent the change.
	reportDelay = 2 * time.Second

	awaitingAgent = "it has not confirmed the old version yet"
)

// mayHaveChange reports whether a target of a started wave counts as not restored.
func mayHaveChange(t *apiv1.RolloutTarget) bool {
	return t.GetRestore() != restored && t.GetRestore() != restoreNotNeeded
}

// showTarget turns a stored target into what callers see. The commit that rolls back does not rewrite the waves.
func showTarget(r *apiv1.Rollout, t *apiv1.RolloutTarget) {
	if r.GetState() != rolledBack {
		return
	}
	switch t.GetState() {
	case targetPending:
		t.State = apiv1.TargetState_TARGET_STATE_SKIPPED
	case targetRunning:
		t.State = apiv1.TargetState_TARGET_STATE_CANCELLED
	default:
	}
	unchecked := t.GetRestore() == apiv1.RestoreState_RESTORE_STATE_UNSPECIFIED
	if unchecked && t.GetWave() <= r.GetWave() && r.GetCounts().GetNotRestored() > 0 {
		t.Restore, t.RestoreReason = restorePending, awaitingAgent
	}
}

// restoreObservation is all that is known of one target of a rolled-back roll-out.
type restoreObservation struct {
	rollout *apiv1.Rollout
	slot    slot
	catalog *catalog
	// adopted says that v0.1.0 made the rollback.
	adopted bool
	// agent is nil if its record has been deleted.
	agent       *recordv1.Agent
	agentStatus *recordv1.Standing
}

// evaluate says whether the target may still have the roll-out's change, and why. It does no I/O.
func (o restoreObservation) evaluate(now time.Time) (apiv1.RestoreState, string) {
	if o.agent == nil || o.agent.GetDecommissioned() {
		return restoreNotNeeded, "it was decommissioned"
	}
	a := o.agent.GetAgent()
	labels := fleet.Labels(a)
	want := o.catalog.winner(o.slot, a, labels, nil)
	if o.bringsChange(want) {
		if want == want.of.stable {
			return restoreNotNeeded, "a later roll-out put this version in force"
		}
		return restorePending, "a later roll-out is trying this version again"
	}
	reported := itemStatusAt(o.agentStatus, o.slot)
	uncertain := o.isUncertain()
	var unknowable string
	if want == nil {
		unknowable = o.whyUnknowable(labels)
	}
	switch state := a.GetState(); {
	case !uncertain && unknowable == "" && o.lacksChange(want, reported, now):
		return restored, ""
	case state == apiv1.AgentState_AGENT_STATE_REVOKED:
		return restoreFailed, "it is revoked, so it gets no configuration; enrol it again, or decommission it"
	case state == apiv1.AgentState_AGENT_STATE_QUARANTINED:
		return restorePending, "it is quarantined, and is restored after its release"
	case uncertain && want == nil && o.keepsWhatItHas(labels):
		return restoreFailed, "there is no earlier version to go back to; roll out one that works"
	case unknowable != "":
		return restoreFailed, "it may still have the change, because " + unknowable + "; roll out a version that works"
	case Status(reported.GetStatus()) == Failed && Tag(reported.GetTag()) == want.tag():
		return restoreFailed, cmp.Or(reported.GetMessage(), "the agent could not restore the old version")
	case fleet.PresenceOf(a) != waves.Connected:
		return restorePending, "it is not connected, and is restored when it returns"
	}
	return restorePending, awaitingAgent
}

// isUncertain reports whether the agent may have the change although its statuses do not say so.
func (o restoreObservation) isUncertain() bool {
	kept, change := o.agentStatus.GetKeptBinary(), o.rollout.GetToDigest()
	keepsAnother := o.slot.kind == YakAgent && kept != "" && change != "" && kept != change
	return !keepsAnother && slices.Contains(o.agentStatus.GetUncertainKinds(), string(o.slot.kind))
}

// whyUnknowable says why no report can prove that an agent with nothing assigned lacks the change.
// It returns "" if a report can.
func (o restoreObservation) whyUnknowable(labels map[string]string) string {
	enrolledSince := o.agent.GetAgent().GetEnrolledAt().AsTime().After(o.rollout.GetFinishedAt().AsTime())
	switch {
	case enrolledSince && kinds[o.slot.kind].command != "":
		return "it was enrolled again, and its new agent does not know what the old one left"
	case o.adopted && o.keepsWhatItHas(labels):
		return "there is no earlier version, and v0.1.0 did not record which agents kept this one"
	}
	return ""
}

// bringsChange reports whether a later roll-out has made an offer of the version that was rolled back.
func (o restoreObservation) bringsChange(want *offer) bool {
	r := o.rollout
	return want != nil && want.of.GetName() == r.GetName() && r.GetTo() != nil &&
		want.digest == r.GetToDigest() && !proto.Equal(want.assignment, r.GetFrom())
}

// lacksChange reports whether the agent's status shows that it has what it should, or that it has tried
// nothing since before the roll-out began.
func (o restoreObservation) lacksChange(want *offer, reported *recordv1.Holding, now time.Time) bool {
	since := o.agentStatus.GetHoldingsSince()
	asDesired := want == nil
	if reported != nil {
		if Status(reported.GetStatus()) == Applying {
			return false
		}
		since = reported.GetSince()
		asDesired = Tag(reported.GetTag()) == want.tag() && Status(reported.GetStatus()) == Applied
	}
	rolledBackAt := o.rollout.GetFinishedAt().AsTime()
	if reported == nil || since.AsTime().Before(rolledBackAt) {
		if now.Sub(rolledBackAt) < reportDelay {
			return false
		}
	}
	return asDesired || since.AsTime().Before(o.rollout.GetCreatedAt().AsTime())
}

// keepsWhatItHas reports whether the agent cannot be told to give up what it has of the slot's kind.
func (o restoreObservation) keepsWhatItHas(labels map[string]string) bool {
	if !kinds[o.slot.kind].keepsLast {
		return false
	}
	for at := range o.catalog.slots {
		if at.kind == o.slot.kind && o.catalog.winner(at, o.agent.GetAgent(), labels, nil) != nil {
			return false
		}
	}
	return true
}
