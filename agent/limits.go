package agent

import "time"

// An agent's connection, and its reports on the host.
const (
	// hostReportInterval is how long the agent waits for one probe of the host's description or status.
	hostReportInterval = 10 * time.Second
	// maxBackoff is the longest delay between two dials. The delay is longer only if the gateway asks for that, or
	// has refused the agent for good.
	maxBackoff = 30 * time.Second
)
