package agentconn

import "time"

// Agents' connections.
const (
	// SendQueueBytes is how much may wait for one agent to read it. Past it the
	// connection is closed; the agent's jobs are sent again on the next.
	SendQueueBytes = 64 << 20
	// FramesPerSecond is for one agent. Past it the gateway reads that agent more
	// slowly, which costs the others nothing.
	FramesPerSecond = 10_000
	// HandshakesPerSecond is how fast one gateway admits agents by default. It leaves the gateway
	// time for the heartbeats of the agents that are connected already.
	HandshakesPerSecond = 1000
	// HandshakesPerCore is how many agents may be admitted but not yet welcomed,
	// for each of the gateway's cores.
	HandshakesPerCore = 128
	// HandshakeSlotTime is how long a stalled handshake counts towards HandshakesPerCore.
	HandshakeSlotTime = 2 * time.Second
)

// Package downloads.
const (
	// Downloads is how many packages one gateway sends to our own agents at once.
	Downloads = 128
)
