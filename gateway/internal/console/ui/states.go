package ui

import (
	"slices"
	"strings"

	"google.golang.org/protobuf/reflect/protoreflect"

	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// Stale is the word for an agent that has lost its connection, and has not yet
// missed enough heartbeats to be degraded.
const Stale = "stale"

// word returns a state as the console shows it: "rolled back" for ROLLOUT_STATE_ROLLED_BACK.
func word(e protoreflect.Enum) string {
	value := e.Descriptor().Values().ByNumber(e.Number())
	if value == nil || e.Number() == 0 {
		return ""
	}
	_, name, _ := strings.Cut(string(value.Name()), "_STATE_")
	return strings.ToLower(strings.ReplaceAll(name, "_", " "))
}

type agentState interface {
	GetState() apiv1.AgentState
	GetConnected() bool
}

func presence(a agentState) string {
	if agent, ok := a.(*apiv1.Agent); ok && agent.GetDecommissioned() {
		return "decommissioned"
	}
	if a.GetState() == apiv1.AgentState_AGENT_STATE_ONLINE && !a.GetConnected() {
		return Stale
	}
	return word(a.GetState())
}

// jobState returns the word for a job. The state of a contradicted job is only an operator's verdict, so it never
// stands alone.
func jobState(job *apiv1.Job) string {
	switch {
	case !job.GetContradicted():
		return word(job.GetState())
	case job.GetReviewedBy() == "":
		return "contradicted"
	}
	return word(job.GetState()) + ", reviewed"
}

// rolloutTargetState returns the word for a roll-out's target. After a roll-back, what matters is whether the target
// still has the change, and not that it once took it.
func rolloutTargetState(r *apiv1.Rollout, t *apiv1.RolloutTarget) string {
	switch t.GetRestore() {
	case apiv1.RestoreState_RESTORE_STATE_UNSPECIFIED:
		if t.GetState() == apiv1.TargetState_TARGET_STATE_SUCCEEDED {
			return successWord(r)
		}
		return word(t.GetState())
	case apiv1.RestoreState_RESTORE_STATE_PENDING:
		return "not restored"
	case apiv1.RestoreState_RESTORE_STATE_FAILED:
		return "restore failed"
	case apiv1.RestoreState_RESTORE_STATE_RESTORED:
		return "restored"
	}
	return "no restore needed"
}

func problemKind(p *apiv1.Problem) string {
	return strings.ToLower(strings.ReplaceAll(strings.TrimPrefix(p.GetKind().String(), "PROBLEM_KIND_"), "_", " "))
}

// tone returns the CSS class that gives a state its colour and its shape.
func tone(state string) string {
	switch state {
	case "online", "succeeded", "active", "valid", "sealed", "connected":
		return "ok"
	case "running", "dispatched", "accepted":
		return "busy"
	case "degraded", "paused", "stopping", "silent", "expiring", "stopped", "not restored":
		return "warn"
	case "offline", "failed", "rejected", "halted", "rolled back", "lapsed", "damaged", "restore failed", "failed, reviewed":
		return "bad"
	case "quarantined", "unknown", "contradicted":
		return "odd"
	case Stale, "disconnected":
		return Stale
	case "queued", "pending":
		return "idle"
	}
	return "off"
}

func batchTallies(c *apiv1.BatchCounts) []Tally {
	return withoutZeros([]Tally{
		{"succeeded", c.GetSucceeded()}, {"failed", c.GetFailed()}, {"unknown", c.GetUnknown()},
		{"silent", c.GetSilent()}, {"offline", c.GetOffline()}, {"running", c.GetRunning()},
		{"pending", c.GetPending()}, {"cancelled", c.GetCancelled()}, {"skipped", c.GetSkipped()},
	})
}

// successWord is the word for a target that took a roll-out's change. That is no success if the change was rolled back.
func successWord(r *apiv1.Rollout) string {
	if r.GetState() == apiv1.RolloutState_ROLLOUT_STATE_ROLLED_BACK {
		return "took it"
	}
	return "succeeded"
}

// rolloutTallies add up to all of a roll-out's targets.
func rolloutTallies(r *apiv1.Rollout) []Tally {
	c := r.GetCounts()
	return withoutZeros([]Tally{
		{successWord(r), c.GetSucceeded()}, {"failed", c.GetFailed()}, {"silent", c.GetSilent()}, {"offline", c.GetOffline()},
		{"running", c.GetRunning()}, {"pending", c.GetPending()}, {"cancelled", c.GetCancelled()}, {"skipped", c.GetSkipped()},
	})
}

func withoutZeros(tallies []Tally) []Tally {
	return slices.DeleteFunc(tallies, func(t Tally) bool { return t.Count == 0 })
}
