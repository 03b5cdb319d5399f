package runner

import "time"

// The jobs that an agent holds.
const (
	// AgentJobs is how many jobs an agent holds at once, from acceptance until the gateway has the result. It
	// leaves room for several jobs in each lane.
	AgentJobs = 4096
	// AgentReplies is how many replies an agent queues for a gateway that does not read them. Beyond that, the
	// agent closes the connection.
	AgentReplies = 4 * AgentJobs
	// CommandStop is how long a stopping agent waits for a command that it has
	// told to stop.
	CommandStop = 15 * time.Second
)
