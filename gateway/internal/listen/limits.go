package listen

import "time"

// The budget of open files. A value named OneIn is a fraction: 8 means an eighth.
const (
	// OwnFilesOneIn is the part of the limit on open files that no connection may use. It is kept
	// for the store, the audit log, webhooks and traces.
	OwnFilesOneIn = 32
	// OwnFiles is the least number of files that are kept in that way, unless it is over a quarter of the limit.
	OwnFiles = 128
	// AgentFilesOneIn is the part of the other files that is reserved for native agents that have authenticated.
	// They may also use every file that is neither reserved nor in use.
	AgentFilesOneIn = 3
	// ReservedFilesOneIn is the part that is reserved for each other kind of connection on each port, so that
	// a flood on one port cannot shut another.
	ReservedFilesOneIn = 32
	// CallerFilesOneIn is the most that connections with an API key may use, on the API's port and on Bee's.
	CallerFilesOneIn = 4
	// UnauthenticatedAgentFilesOneIn is the most that unauthenticated connections may use on the agents' port,
	// where a whole fleet dials at once after a restart.
	UnauthenticatedAgentFilesOneIn = 2
	// UnauthenticatedFilesOneIn is the most that they may use on any other port.
	UnauthenticatedFilesOneIn = 8
)

// Connections of one port.
const (
	// UnauthenticatedConnections is how many may be open on the agents' port, and on OpAMP's and LoongCollector's.
	// Past that, the oldest connection of the address that has the most is closed.
	UnauthenticatedConnections = 8192
	// KeylessConnections is how many connections may be open without an accepted key, on the API's port and on
	// Bee's. A caller's connection is one of them only until its first call.
	KeylessConnections = 2048
	// CallerConnections is how many connections may be open with an accepted key, on the API's port and on Bee's.
	// It is above the calls that one tenant may have in flight, because each REST call needs a connection.
	CallerConnections = 16_384
	// OpsConnections is how many may be open on the ops port, which serves only probes and Prometheus.
	OpsConnections = 256
	// CallerHeldBytes is how much memory the unfinished requests of the keyless connections of one port may take.
	// Past it, the gateway closes the connection that holds the most, of the address that holds the most. Health
	// and reflection requests on connections that have a key may take as much again.
	CallerHeldBytes = 64 << 20
	// AgentHeldBytes is the same limit for a port that agents dial. It has room for the first reports of
	// hundreds of large hosts at once. Messages of authenticated OpAMP and LoongCollector agents may take as much again.
	AgentHeldBytes = 128 << 20
	// KeylessStreams is how many gRPC calls a connection may have open before a key is accepted on it.
	// The gateway reads further calls when one has ended or a key is accepted.
	KeylessStreams = 32
	// KeylessStall is how long a connection that has not authenticated may leave a reply unread, or stay
	// above KeylessStreams.
	KeylessStall = 30 * time.Second
	// StalledWrite is how long a write must have been blocked when its deadline passes, for the gateway to reset the
	// connection and discard what is unsent. It is above the 5 s that TLS waits on a normal close, so a slow
	// reader still gets the end of its reply.
	StalledWrite = 10 * time.Second
	// EvictionCandidates is how many connections a full port compares to choose the one that it closes.
	// It bounds the work on a port with a very large fleet.
	EvictionCandidates = 16_384
	// RateMemory is for how long a shared rate remembers who used it. An owner's use counts for one to two such periods.
	RateMemory = 5 * time.Second
	// DownloadUnsentBytes is how much of a package the kernel may queue for an agent that is slow to read, on Linux.
	// Without it, each download that nobody reads would make the gateway encrypt megabytes.
	DownloadUnsentBytes = 128 << 10
)
