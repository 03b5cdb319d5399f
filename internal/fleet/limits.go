package fleet

import "time"

// Agents and their presence.
const (
	// HostEntries is the most capabilities that an agent may report. It is also the most
	// commands, facts and services.
	HostEntries = 256
	// RejectionGrace is how much longer the gateway waits before it marks a disconnected agent
	// degraded or offline, while it is rejecting connections. A flood hides a dead host for no longer.
	RejectionGrace = 5 * time.Minute
)

// The summary of the fleet.
const (
	// FleetGroups is how many groups a summary has. All further values of the label share one
	// more group.
	FleetGroups = 24
	// FleetNames is how many agents a summary lists by name.
	FleetNames = 600
)
