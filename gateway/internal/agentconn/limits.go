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
	// StatusFramesPerSecond is the same for each type of frame that does not come with every job, such
	// as a heartbeat or a report on the host. It is twice the rate of the shortest heartbeat interval.
	StatusFramesPerSecond = 200
	// RequestWindowBytes is how much of jobs' requests may be on their way to one agent, unanswered. One
	// request may be larger. A cancel waits behind no more than that, which is a second at 2 Mbit/s.
	RequestWindowBytes = 256 << 10
	// FrameSendTime is how long an agent may leave a frame unread, and how long an unanswered request
	// counts towards RequestWindowBytes. An agent would refuse an older frame for its timestamp.
	FrameSendTime = 5 * time.Minute
	// FrameStoreTime is how long a frame waits for its commit, before the gateway tries again.
	FrameStoreTime = 30 * time.Second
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
	// Downloads is how many packages one gateway sends to our own agents at once. When all are
	// in use, an agent takes one from the tenant, and then from the agent, that has more than its share.
	Downloads = 128
	// InstallDownloads is how many scripts and binaries one gateway sends at once to hosts that run an install line.
	// They have not authenticated, so they are counted apart from agents, and share these by their address.
	InstallDownloads = 32
	// InstallDownloadWait is how long such a host waits for its turn, before it is told to try again.
	InstallDownloadWait = 20 * time.Second
	// InstallDownloadTime is how long such a download may last. It is enough for the binary at 500 kbit/s.
	InstallDownloadTime = 10 * time.Minute
)
