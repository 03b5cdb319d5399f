package limits

import "time"

// The agent.
const (
	// AgentJobs is how many jobs an agent holds at once, from acceptance until the
	// gateway has the result. It is several for each lane.
	AgentJobs = 4096
	// AgentReplies is how many answers may wait for a gateway that does not read.
	AgentReplies = 4 * AgentJobs
	// ShutdownGrace is how long running commands have after SIGTERM. With
	// CommandStop it stays under systemd's default of 90 s.
	ShutdownGrace = 30 * time.Second
	// CommandStop is how long a stopping agent waits for a command that it has
	// told to stop.
	CommandStop = 15 * time.Second
	// HostReport is how long the agent waits for a whole description of the host.
	HostReport = 10 * time.Second
	// Backoff is the longest pause between two dials, unless the gateway asks for
	// more or has refused for good.
	Backoff = 30 * time.Second
	// Fallback is how long an agent stays on WebSocket before it tries gRPC again.
	Fallback = 10 * time.Minute
	// MaskedSecretBytes is the shortest secret that is masked. Masking a shorter
	// one would garble all output, and give it away by the gaps.
	MaskedSecretBytes = 4
)
