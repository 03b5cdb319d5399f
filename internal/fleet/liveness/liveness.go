// Package liveness says what an agent's silence means. It does no I/O and reads
// no clock: callers pass the time.
package liveness

import (
	"time"

	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// How many heartbeats an agent misses before it is degraded, and offline.
const (
	MissedForDegraded = 3
	MissedForOffline  = 6
)

// State returns the state of an agent that has been silent for so long.
func State(silence, interval time.Duration) apiv1.AgentState {
	switch {
	case silence > MissedForOffline*interval:
		return apiv1.AgentState_AGENT_STATE_OFFLINE
	case silence > MissedForDegraded*interval:
		return apiv1.AgentState_AGENT_STATE_DEGRADED
	}
	return apiv1.AgentState_AGENT_STATE_ONLINE
}

// LeastSilence is the shortest silence that gives a state. A gateway that takes
// over an agent's clock starts from it, because the true silence is not stored.
func LeastSilence(state apiv1.AgentState, interval time.Duration) time.Duration {
	switch state {
	case apiv1.AgentState_AGENT_STATE_OFFLINE:
		return MissedForOffline*interval + 1
	case apiv1.AgentState_AGENT_STATE_DEGRADED:
		return MissedForDegraded*interval + 1
	}
	return 0
}

// Clock counts only the time in which its owner was able to listen. Silence is
// measured on it, so a gateway's own stall or outage makes no agent look silent.
type Clock struct {
	// Tick is how often the owner means to call Advance.
	Tick time.Duration

	last    time.Time
	elapsed time.Duration
}

// Advance moves the clock on. A gap between calls counts for two ticks at most. It counts
// for nothing if the owner was not listening.
func (c *Clock) Advance(now time.Time, listening bool) {
	if listening && !c.last.IsZero() {
		c.elapsed += min(max(now.Sub(c.last), 0), 2*c.Tick)
	}
	c.last = now
}

// Mark returns the time to record when something is heard. It is one tick ahead of the clock,
// because the next Advance may be about to happen, and silence must never be overstated.
func (c *Clock) Mark() time.Duration { return c.elapsed + c.Tick }

// Since is the silence since a mark.
func (c *Clock) Since(mark time.Duration) time.Duration { return max(c.elapsed-mark, 0) }
