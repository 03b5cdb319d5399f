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
	// SlowRounds is for the experiments whose round takes a minute.
	SlowRounds int
	// LoadTime is how long one system is under load in one round.
	LoadTime time.Duration
	// CheckpointTime is long enough for the work that a gateway defers, which is a checkpoint of its audit log.
	CheckpointTime time.Duration
	// HeartbeatTime is long enough for every agent to send a heartbeat. PresenceTime is long enough for the
	// gateway to save all heartbeats, or to notice a missing one.
	HeartbeatTime, PresenceTime time.Duration

	Agents, Callers int
	// SerialCalls is how many calls a round times one at a time.
	SerialCalls int
	// IdleAgents is the size of the fleet for the rows about memory and the reconnection storm.
	IdleAgents             int
	SmallFleet, LargeFleet int
	SmallStore, LargeStore int
	SmallBatch, LargeBatch int
	Backlog                int
}

// Full is the size at which the targets are stated.
func Full() Size {
	return Size{
		Rounds: 5, LongRounds: 3, SlowRounds: 2, LoadTime: 3 * time.Second, CheckpointTime: seal.SealInterval,
		HeartbeatTime: fleet.DefaultHeartbeat + time.Second, PresenceTime: 3 * fleet.DefaultHeartbeat,
		Agents: 100, Callers: 64, SerialCalls: 300, IdleAgents: 2000,
		SmallFleet: 1000, LargeFleet: 10_000, SmallStore: 100_000, LargeStore: 1_000_000, Backlog: 100_000,
		SmallBatch: 10_000, LargeBatch: 100_000,
	}
}

// Quick has the same fleets, in fewer and shorter rounds.
func Quick() Size {
	s := Full()
	s.Rounds, s.LongRounds = 3, 2
	s.LoadTime = 2 * time.Second
	return s
}

// Tiny shows that every experiment works. Its figures mean nothing.
func Tiny() Size {
	const brief = 150 * time.Millisecond
	return Size{
		Rounds: 1, LongRounds: 1, SlowRounds: 1, LoadTime: brief, CheckpointTime: brief, HeartbeatTime: brief, PresenceTime: brief,
		Agents: 10, Callers: 4, SerialCalls: 5, IdleAgents: 20,
		SmallFleet: 5, LargeFleet: 20, SmallStore: 100, LargeStore: 1000, Backlog: 100,
		SmallBatch: 20, LargeBatch: 200,
	}
}
