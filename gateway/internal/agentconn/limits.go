package agentconn

import "time"

// What a gateway takes from its agents.
const (
	// SendQueueBytes is what may wait for one agent to read it. Past it the
	// connection is closed; the agent's jobs are sent again on the next.
	SendQueueBytes = 64 << 20
	// FramesPerSecond is for one agent. Past it the gateway reads that agent more
	// slowly, which costs the others nothing.
	FramesPerSecond = 10_000
	// HandshakesPerSecond is how fast one gateway lets agents in, so that a crowd
	// at the door leaves it time for the heartbeats of those inside.
	HandshakesPerSecond = 1000
	// HandshakesPerCore is how many agents may be between their turn and their
	// welcome, for each of the gateway's cores.
	HandshakesPerCore = 128
	// HandshakePlace is how long one of them keeps the next waiting.
	HandshakePlace = 2 * time.Second
)

// Packages.
const (
	// Downloads is how many packages one gateway sends to our own agents at once.
	Downloads = 128
)
