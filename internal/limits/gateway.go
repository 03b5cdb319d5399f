package limits

import "time"

// What a gateway takes from its agents.
const (
	// HostEntries bounds an agent's capabilities, its commands, its facts and its
	// services, each.
	HostEntries = 256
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
	// HandshakeQueue is how long an agent waits for its turn. One that would wait
	// longer is told when to come back.
	HandshakeQueue = 5 * time.Second
	// CrowdedDoor is how much of an absent agent's silence is put down to a gateway
	// that keeps turning agents away. A flood hides a dead host for no longer.
	CrowdedDoor = 5 * time.Minute
	// Strangers is how many connections may be open that have not yet become an
	// agent's session, or half the limit on open files if that is less. Past it the
	// oldest from the busiest address is closed. The API allows as many TLS
	// handshakes, within an eighth of the files.
	Strangers = 8192
	// StoreAtStart is how long a starting gateway waits for a Redis that does not
	// answer, since the two may be starting together.
	StoreAtStart = 10 * time.Second
	// TimelineEntries is for one job. The audit log has the rest.
	TimelineEntries = 32
	// Followers is how many jobs are woken at once by the end of the job that they
	// come after. Any more find out within a minute.
	Followers = 256
)
