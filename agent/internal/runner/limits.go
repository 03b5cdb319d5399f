package runner

import "time"

// The agent.
const (
	// AgentJobs is how many jobs an agent holds at once, from acceptance until the
	// gateway has the result. It is several for each lane.
	AgentJobs = 4096
	// AgentReplies is how many answers may wait for a gateway that does not read.
	AgentReplies = 4 * AgentJobs
	// CommandStop is how long a stopping agent waits for a command that it has
	// told to stop.
	CommandStop = 15 * time.Second
)
