package link

import "time"

// An agent's choice of transport.
const (
	// Fallback is how long an agent stays on WebSocket before it tries gRPC again.
	Fallback = 10 * time.Minute
)

// An agent's connection.
const (
	// UnsentBytes is how much an agent on Linux lets the kernel queue for the gateway. The rest waits in
	// the agent, where a heartbeat or a result can overtake it. The kernel's own limit is megabytes.
	UnsentBytes = 32 << 10
)
