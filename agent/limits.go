package agent

import "time"

// The agent.
const (
	// hostReportInterval is how long the agent waits for a whole description of the host.
	hostReportInterval = 10 * time.Second
	// maxBackoff is the longest pause between two dials, unless the gateway asks for
	// more or has refused for good.
	maxBackoff = 30 * time.Second
)
