package link

import "time"

// An agent's choice of transport.
const (
	// Fallback is how long an agent stays on WebSocket before it tries gRPC again.
	Fallback = 10 * time.Minute
)
