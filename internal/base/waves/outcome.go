package waves

import "time"

// Phase is how far an open target has come. There is no phase for failure, because a failed target is not open.
type Phase int

// The phases.
const (
	Offered Phase = iota
	Working
	Applied
)

// Presence is whether a target can be reached.
type Presence int

// The kinds of presence.
const (
	Connected Presence = iota
	// Reconnecting is a target that has no connection but may reconnect soon, as after a gateway's restart.
	Reconnecting
	Offline
)

// Observation is what is known of an open target.
type Observation struct {
	Phase Phase
	// Since is when the phase began.
	Since    time.Time
	Presence Presence
}

// Verdict is the outcome of an open target, or Undecided.
type Verdict int

// The verdicts. A target that went offline or did not begin in time counts as unreachable.
const (
	Undecided Verdict = iota
	Succeeded
	WentOffline
	TimedOut
)

// Evaluate decides whether a target has an outcome by now.
func (p Plan) Evaluate(o Observation, now time.Time) Verdict {
	elapsed := now.Sub(o.Since)
	switch {
	case o.Phase == Applied && (p.Soak == 0 || elapsed >= p.Soak && o.Presence == Connected):
		return Succeeded
	case o.Presence == Offline:
		return WentOffline
	case o.Phase == Offered && p.StartTimeout > 0 && elapsed >= p.StartTimeout:
		return TimedOut
	}
	return Undecided
}
