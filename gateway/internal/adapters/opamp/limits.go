package opamp

import "time"

// The OpAMP listener.
const (
	// OpAMPStateBytes bounds an agent's description, health and statuses together. They are read from the store for
	// each of its messages.
	OpAMPStateBytes = 512 << 10
	// OpAMPCustomBytes bounds one custom message from an agent.
	OpAMPCustomBytes = 64 << 10
	// OpAMPCustomMessages is how many of an agent's latest custom messages are kept.
	OpAMPCustomMessages = 16
	// OpAMPAgentsPerSocket is how many agents a proxy may carry on one WebSocket.
	OpAMPAgentsPerSocket = 1024
	// OpAMPMessagesPerSecond is the rate of one connection. Above it, a WebSocket is read more slowly, and a poll gets
	// HTTP 429.
	OpAMPMessagesPerSecond = 200
	// OpAMPRequestsPerSecond is how many polls and new WebSockets one gateway accepts by default. Agents without a
	// credential have a separate limit, which is a hundredth of this.
	OpAMPRequestsPerSecond = 2000
	// OpAMPInFlight is how many polls one gateway decodes and answers at once.
	OpAMPInFlight = 128
	// OpAMPDownloads is how many packages one gateway sends to OpAMP agents at once. Each holds a piece of its package
	// in memory.
	OpAMPDownloads = 256
	// OpAMPDownloadQueue is how long a download waits for its turn before it gets HTTP 429. It is long, because most
	// clients do not try again.
	OpAMPDownloadQueue = 10 * time.Minute
	// OpAMPTransfer is how long an agent has to send a message, to read a message, or to read the next piece of a
	// package.
	OpAMPTransfer = 30 * time.Second
)
