package waves

import "time"

// Phase is how far an open target has come. One that has failed needs no judging.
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
	Present Presence = iota
	// Away may be back in a moment, as after a gateway's restart.
	Away
	Gone
)

// Observation is what is known of an open target.
type Observation struct {
	Phase Phase
	// Since is when the phase began.
	Since    time.Time
	Presence Presence
}

// Verdict is what to make of an open target.
type Verdict int

// The verdicts. Vanished and Late count as unreachable.
const (
	Undecided Verdict = iota
	Succeeded
	Vanished
	Late
)

// Judge decides whether a target has an outcome by now.
func (p Plan) Judge(s Observation, now time.Time) Verdict {
	elapsed := now.Sub(s.Since)
	switch {
	case s.Phase == Applied && (p.Soak == 0 || elapsed >= p.Soak && s.Presence == Present):
		return Succeeded
	case s.Presence == Gone:
		return Vanished
	case s.Phase == Offered && p.Patience > 0 && elapsed >= p.Patience:
		return Late
	}
	return Undecided
}
