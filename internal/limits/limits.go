// Package limits holds the default bounds on sizes, counts and times, each with
// its reason. docs/limits.md is the users' copy, and a test keeps it complete.
package limits

import "time"

// Jobs.
const (
	// ArgsBytes leaves room for certificates and scripts. A frame carries args up
	// to three times: in the request, the order and the secrets.
	ArgsBytes = 1 << 20
	// ArgsDepth keeps recursive readers of args off the end of their stacks.
	ArgsDepth = 64
	// IdempotencyKeyBytes fits a class name, a UUID and a hash together.
	IdempotencyKeyBytes = 256
	// NameBytes bounds the names of agents, lanes, capabilities and steps. It is
	// the longest host name.
	NameBytes = 253
	// RequiredCapabilities is for one job.
	RequiredCapabilities = 64
	// MetadataPairs is for one job. Each pair costs an index entry.
	MetadataPairs = 16
	// MetadataBytes is for one key or value.
	MetadataBytes = 256
	// WaitingJobs is for one server, so that a dead host cannot fill the store.
	WaitingJobs = 10_000
	// Lanes is how many lanes of one server may have open jobs at once.
	Lanes = 256
	// ParallelReads is how many read-only jobs one server runs at once.
	ParallelReads = 16
	// JobTimeout is the longest that a command may run.
	JobTimeout = 7 * 24 * time.Hour
	// Wait is the longest that one WaitJob call blocks.
	Wait = 5 * time.Minute
	// EnqueueWait is the longest that EnqueueJob waits for the job's end. A gateway
	// that is stopping gives its calls more than that.
	EnqueueWait = 2 * time.Second
	// TransientRetention is how long a transient job, such as a query, is stored
	// after its end, for its one reader.
	TransientRetention = time.Minute
)

// A job's output and result.
const (
	// OutputBytes is stored for one job. The first half streams live; past it the
	// agent keeps the latest half, and sends that at the end.
	OutputBytes = 1 << 20
	// OutputChunkBytes is for one log event, so that a heartbeat never waits long
	// behind one.
	OutputChunkBytes = 32 << 10
	// OutputChunks is for one job: each is a record in the store.
	OutputChunks = 65_536
	// ProgressEvents is for one job: each is an audit event.
	ProgressEvents = 1024
	// MessageBytes bounds a summary, a progress message or an error's message.
	MessageBytes = 4096
	// OutcomeBytes bounds a whole result or error, with its data and spans.
	OutcomeBytes = 1 << 20
)

// The agent's stream.
const (
	// FrameBytes is for one frame, after any decompression.
	FrameBytes = 4 << 20
	// UnackedEvents is how many events an agent may have in flight on a connection.
	UnackedEvents = 256
	// UnackedBytes is the same in bytes. One event may always be in flight.
	UnackedBytes = 256 << 10
	// HostBytes bounds what an agent reports about its host: thousands of sites.
	HostBytes = 2 << 20
	// ClockSkew is how far a message's timestamp may be from the receiver's clock.
	ClockSkew = 5 * time.Minute
	// MessagesInWindow is how many message IDs a connection remembers. Past it,
	// the oldest are forgotten and messages as old as they are refused.
	MessagesInWindow = 8192
	// Handshake is how long a peer has for TLS, and then for its hello.
	Handshake = 10 * time.Second
	// Keepalive is how often an idle end may ping. The gateway tolerates twice that.
	Keepalive = 30 * time.Second
	// JournalRetention is how long an agent remembers an idempotency key.
	JournalRetention = 30 * 24 * time.Hour
)

// The API.
const (
	// Labels is for one agent.
	Labels = 64
	// DefaultPageSize applies when a list request names none.
	DefaultPageSize = 100
	// PageSize is the largest page.
	PageSize = 1000
	// PageBytes cuts a page short, so that it fits gRPC's usual message limit.
	PageBytes = 3 << 20
	// RequestBytes is for one API request.
	RequestBytes = 4 << 20
)

// Page is the size of a page for which a caller asked.
func Page(asked int32) int {
	if asked <= 0 {
		return DefaultPageSize
	}
	return min(int(asked), PageSize)
}
