package opamp

import "time"

// OpAMP.
const (
	// OpAMPStateBytes bounds an agent's description, health and statuses together,
	// which are read for each of its messages.
	OpAMPStateBytes = 512 << 10
	// OpAMPCustomBytes is for one custom message from an agent.
	OpAMPCustomBytes = 64 << 10
	// OpAMPCustomMessages is how many of those are kept for an agent.
	OpAMPCustomMessages = 16
	// OpAMPAgentsPerSocket is for a proxy that carries many agents on one WebSocket.
	OpAMPAgentsPerSocket = 1024
	// OpAMPMessagesPerSecond is for one connection. Past it a WebSocket is read more
	// slowly, and a poll gets HTTP 429.
	OpAMPMessagesPerSecond = 200
	// OpAMPRequestsPerSecond is how many polls and new WebSockets one gateway takes
	// by default. Agents without a credential have a hundredth as many again.
	OpAMPRequestsPerSecond = 2000
	// OpAMPInFlight is how many polls one gateway unpacks and answers at once.
	OpAMPInFlight = 128
	// OpAMPTransfer is how long an agent has to send a message, or to read one or
	// the next piece of a package.
	OpAMPTransfer = 30 * time.Second
)
