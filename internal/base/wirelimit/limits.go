// Package wirelimit holds the limits that both ends of a connection must know: an agent
// and its gateway, or a client and the API. Every other limit is in the limits.go of the
// package that enforces it.
package wirelimit

import "time"

// Jobs.
const (
	// ArgsBytes is the size of one job's args. It leaves room for certificates and scripts.
	// A frame carries the args up to three times: in the request, the order and the secrets.
	ArgsBytes = 1 << 20
	// ArgsDepth is how deeply args may be nested. It protects the stacks of recursive readers.
	ArgsDepth = 64
	// NameBytes is the length of the name of an agent, a lane, a capability or a step. It is
	// the longest host name.
	NameBytes = 253
	// RequiredCapabilities is how many capabilities one job may require.
	RequiredCapabilities = 64
	// MetadataPairs is how many pairs of metadata one job may have. Each costs an index entry.
	MetadataPairs = 16
	// JobTimeout is the longest that a command may run.
	JobTimeout = 7 * 24 * time.Hour
	// SiteNames is how many names one site or one certificate may have. Public CAs allow 100.
	SiteNames = 100
	// SQLBytes is the length of one query.
	SQLBytes = 100 << 10
	// FanOutTimeout is the longest that a query may give each server. That includes the wait
	// behind the server's other queries.
	FanOutTimeout = 5 * time.Minute
)

// A job's output and result.
const (
	// OutputBytes is how much output is stored for one job. The first half is the head, which
	// stays. The rest is the tail, in which new output takes the place of the oldest.
	OutputBytes = 1 << 20
	// TailRate is how many bytes of its jobs' tails an agent sends in a second while their
	// commands run. It is more than a busy log or a build prints.
	TailRate = 1 << 20
	// TailEventBytes is the least that one log event counts towards TailRate, because each
	// event is a signature and a record in the store.
	TailEventBytes = 1 << 10
	// OutputChunkBytes is the output in one log event. It is small, so that a heartbeat never
	// waits long behind one.
	OutputChunkBytes = 32 << 10
	// OutputChunks is how many log events one job may have. Each is a record in the store.
	OutputChunks = 65_536
	// ProgressEvents is how many progress reports one job may have. Each is an audit event.
	ProgressEvents = 1024
	// MessageBytes is the length of a summary, a progress message or an error's message.
	MessageBytes = 4096
	// RelayedSpans is how many of an agent's spans are exported for one job, so that one agent
	// cannot fill the export queue.
	RelayedSpans = 128
	// OutcomeBytes is the size of a whole result or error, with its data and spans.
	OutcomeBytes = 1 << 20
)

// An agent and its stream.
const (
	// FrameBytes is the size of one frame, after any decompression.
	FrameBytes = 4 << 20
	// UnackedEvents is how many events an agent may have sent on a connection without an
	// acknowledgement.
	UnackedEvents = 256
	// UnackedBytes is the total size of those events. A single event may be larger.
	UnackedBytes = 256 << 10
	// HostBytes is the size of an agent's report on its host. It fits thousands of sites.
	HostBytes = 2 << 20
	// ClockSkew is how far a message's timestamp may be from the receiver's clock.
	ClockSkew = 5 * time.Minute
	// Handshake is how long a peer has for TLS. It then has as long again for its hello.
	Handshake = 10 * time.Second
	// HandshakeQueue is how long an agent waits for a busy gateway to admit it. An agent that
	// would wait longer is told when to come back.
	HandshakeQueue = 5 * time.Second
	// Keepalive is how often an idle end may ping. The gateway tolerates twice that rate.
	Keepalive = 30 * time.Second
	// JournalRetention is how long an agent remembers an idempotency key.
	JournalRetention = 30 * 24 * time.Hour
	// ShutdownGrace is how long an agent waits for running commands after SIGTERM.
	// Together with CommandStop it stays under systemd's default of 90 s.
	ShutdownGrace = 30 * time.Second
	// UpdateProof is how long an agent's new binary has to make a healthy connection.
	UpdateProof = time.Minute
)

// API requests.
const (
	// RequestBytes is the size of one request.
	RequestBytes = 4 << 20
	// HeaderBytes is the size of all the headers of one call.
	HeaderBytes = 32 << 10
	// RequestTime is how long a caller has to send a request that may be large.
	RequestTime = time.Minute
	// StreamStall is how long a caller may read nothing of a stream, a download or an HTTP reply.
	// The gateway then ends the call, and frees what the call holds.
	StreamStall = time.Minute
	// IdleConnection is how long a connection with no call stays open.
	IdleConnection = 10 * time.Minute
)

// Configurations and packages.
const (
	// ConfigBytes is the size of one configuration. As JSON it must fit in a job's args.
	ConfigBytes = 256 << 10
	// ConnectionSettingsBytes is the size of all of a tenant's OpAMP connection settings, which
	// are one record.
	ConnectionSettingsBytes = 256 << 10
	// RolloutReasonBytes is how much of an agent's reason for a failure a roll-out keeps. One
	// record holds the reasons of a whole wave.
	RolloutReasonBytes = 1024
	// PackageBytes is the size of one package. The largest collectors are under half of it.
	PackageBytes = 1 << 30
	// UploadBytes is the size of one piece of an upload. As base64 it must fit in a request.
	UploadBytes = 2 << 20
	// PackageSignatureBytes is the size of a package's signature. It fits an armoured OpenPGP one.
	PackageSignatureBytes = 2048
	// DownloadStall is how long a download may make no progress.
	DownloadStall = 30 * time.Second
)
