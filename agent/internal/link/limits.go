package link

import "time"

// The agent.
const (
	// Fallback is how long an agent stays on WebSocket before it tries gRPC again.
	Fallback = 10 * time.Minute
)
