package fleet

import "time"

// Agents and their presence.
const (
	// HostEntries is the most capabilities that an agent may report. It is also the most
	// commands, facts and services.
	HostEntries = 256
	// IDPrefixLength is the fewest characters of a server ID or an agent ID that may stand for it. It is more
	// than for other IDs, because a mistyped or removed name such as "db01" must not match another server.
	IDPrefixLength = 8
	// RejectionGrace is how much longer the gateway waits before it marks a disconnected agent
	// degraded or offline, while it is rejecting connections. A flood hides a dead host for no longer.
	RejectionGrace = 5 * time.Minute
)

// An agent's budget of events.
const (
	// AgentEvents is how many commits one agent may cause in a row on one gateway, by connecting and by
	// reporting changes that no job has asked for. A healthy agent causes a few in an hour.
	AgentEvents = 600
	// AgentEventRefill is how long an agent takes to regain one of those events. Even an agent whose
	// state changes with every heartbeat regains them faster than it spends them.
	AgentEventRefill = time.Second
	// AgentEventReserve is the part of the budget that reports of changes cannot use. It lets an agent
	// whose state keeps changing connect, and renew its certificate.
	AgentEventReserve = 100
	// AgentEventBytes is how much audit log costs a commit one more event.
	AgentEventBytes = 4 << 10
	// AgentRecordBytes is how much of other records costs a commit one more event. It is larger,
	// because a record replaces its older version.
	AgentRecordBytes = 64 << 10
	// AgentEventsPerAttempt is how many events an agent gets back for each attempt of a job. They pay
	// for what the job changes on the host, and for reports that cross a cancel.
	AgentEventsPerAttempt = 4
)

// The summary of the fleet.
const (
	// FleetGroups is how many groups a summary has. All further values of the label share one
	// more group.
	FleetGroups = 24
	// FleetNames is how many agents a summary lists by name.
	FleetNames = 600
)
