package fleet

import "time"

// The console, and the summaries that it shows.
const (
	// FleetGroups is how many groups a summary of the fleet has. Further values of
	// the label share one more.
	FleetGroups = 24
	// FleetNames is how many agents its tallies name.
	FleetNames = 600
)

// What a gateway takes from its agents.
const (
	// HostEntries bounds an agent's capabilities, its commands, its facts and its
	// services, each.
	HostEntries = 256
	// RejectionGrace is how much of an absent agent's silence is put down to a gateway
	// that keeps turning agents away. A flood hides a dead host for no longer.
	RejectionGrace = 5 * time.Minute
)
