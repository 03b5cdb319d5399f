// Package wirelimit holds the limits that both ends of a connection must know: an agent
// and its gateway, or a client and the API. Every other limit is in the limits.go of the
// package that enforces it.
package wirelimit

import "time"

// Jobs.
const (
	// ArgsBytes leaves room for certificates and scripts. A frame carries args up
	// to three times: in the request, the order and the secrets.
	ArgsBytes = 1 << 20
	// ArgsDepth keeps recursive readers of args off the end of their stacks.
	ArgsDepth = 64
	// NameBytes bounds the names of agents, lanes, capabilities and steps. It is
	// the longest host name.
	NameBytes = 253
	// RequiredCapabilities is for one job.
	RequiredCapabilities = 64
	// MetadataPairs is for one job. Each pair costs an index entry.
	MetadataPairs = 16
	// JobTimeout is the longest that a command may run.
	JobTimeout = 7 * 24 * time.Hour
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
	// RelayedSpans is how many of an agent's spans are exported for one job, so
	// that one agent cannot crowd the others out of the export queue.
	RelayedSpans = 128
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
	// Handshake is how long a peer has for TLS, and then for its hello.
	Handshake = 10 * time.Second
	// Keepalive is how often an idle end may ping. The gateway tolerates twice that.
	Keepalive = 30 * time.Second
	// JournalRetention is how long an agent remembers an idempotency key.
	JournalRetention = 30 * 24 * time.Hour
)

// The API.
const (
	// RequestBytes is for one API request.
	RequestBytes = 4 << 20
)

// The agent.
const (
	// ShutdownGrace is how long running commands have after SIGTERM. With
	// CommandStop it stays under systemd's default of 90 s.
	ShutdownGrace = 30 * time.Second
)

// What a gateway takes from callers of the API.
const (
	// HeaderBytes is for all the headers of one call.
	HeaderBytes = 32 << 10
	// RequestTime is how long a REST caller has to send its request.
	RequestTime = time.Minute
	// IdleConnection is how long a connection with no call stays open.
	IdleConnection = 10 * time.Minute
)

// What a gateway takes from its agents.
const (
	// HandshakeQueue is how long an agent waits for its turn. One that would wait
	// longer is told when to come back.
	HandshakeQueue = 5 * time.Second
)

// OpAMP.
const (
	// ConnectionSettingsBytes is for all of them, which are one record.
	ConnectionSettingsBytes = 256 << 10
)

// Configurations and roll-outs.
const (
	// ConfigBytes is for one configuration. As JSON it must fit a job's args.
	ConfigBytes = 256 << 10
	// RolloutReasonBytes bounds what is kept of an agent's word on a failure, since
	// one record holds that for a whole wave.
	RolloutReasonBytes = 1024
)

// Packages.
const (
	// PackageBytes is for one package. The largest collectors are under half of it.
	PackageBytes = 1 << 30
	// UploadBytes is for one piece of an upload. As base64 it must fit a request.
	UploadBytes = 2 << 20
	// PackageSignatureBytes fits an armoured OpenPGP signature.
	PackageSignatureBytes = 2048
	// DownloadStall is how long a download may make no progress.
	DownloadStall = 30 * time.Second
)

// An agent's update of itself.
const (
	// UpdateProof is how long a new binary has to show a healthy connection.
	UpdateProof = time.Minute
)

// Sites and their certificates.
const (
	// SiteNames is for one site or one certificate. Public CAs stop at 100.
	SiteNames = 100
)

// SQL on an agent.
const (
	// SQLBytes is for the text of one query.
	SQLBytes = 100 << 10
)

// A query of many servers.
const (
	// FanOutTimeout is the longest that a query may give each server, which
	// includes the wait behind that server's other queries.
	FanOutTimeout = 5 * time.Minute
)
