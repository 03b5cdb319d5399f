package experiment

import (
	"time"

	"github.com/yakgate/yakgate/internal/audit/seal"
	"github.com/yakgate/yakgate/internal/fleet"
)

// Size is how large and how long the experiments are.
type Size struct {
	// Rounds is for the short experiments, and LongRounds for those that take many seconds each.
	Rounds, LongRounds int
	// SlowRounds is for those that take a minute.
	SlowRounds int
	// Turn is how long one system is under load in one round.
	Turn time.Duration
	// Settle is time enough for the work that a gateway puts off: sealing its log.
	Settle time.Duration
	// Beat is time enough for every agent's heartbeat, and Survey for the gateway
	// to save them all, or to find one missing.
	Beat, Survey time.Duration

	Agents, Callers int
	// Alone is how many calls are timed one at a time, in a round.
	Alone int
	// IdleAgents is for memory and the storm.
	IdleAgents             int
	SmallFleet, LargeFleet int
	SmallStore, LargeStore int
	Backlog                int
}

// Full is the size at which the targets are stated.
func Full() Size {
	return Size{
		Rounds: 5, LongRounds: 3, SlowRounds: 2, Turn: 3 * time.Second, Settle: seal.SealInterval,
		Beat: fleet.DefaultHeartbeat + time.Second, Survey: 3 * fleet.DefaultHeartbeat,
		Agents: 100, Callers: 64, Alone: 300, IdleAgents: 2000,
		SmallFleet: 1000, LargeFleet: 10_000, SmallStore: 100_000, LargeStore: 1_000_000, Backlog: 100_000,
	}
}

// Quick has the same fleets, in fewer and shorter rounds.
func Quick() Size {
	s := Full()
	s.Rounds, s.LongRounds, s.Turn = 3, 2, 2*time.Second
	return s
}

// Tiny shows that every experiment works. Its figures mean nothing.
func Tiny() Size {
	const moment = 150 * time.Millisecond
	return Size{
		Rounds: 1, LongRounds: 1, SlowRounds: 1, Turn: moment, Settle: moment, Beat: moment, Survey: moment,
		Agents: 10, Callers: 4, Alone: 5, IdleAgents: 20,
		SmallFleet: 5, LargeFleet: 20, SmallStore: 100, LargeStore: 1000, Backlog: 100,
	}
}
