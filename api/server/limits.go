package server

import "time"

// Connections to the API, and the methods that need no key.
const (
	// StreamsPerConnection is how many gRPC calls one connection may have open. A client queues further calls.
	// It is above CallsInFlight, so that a tenant that has too many calls is told so. It is also above the
	// number of HTTP connections, because REST and the console make all their calls on one connection.
	StreamsPerConnection = 20_000
	// PublicCalls is how many health and reflection calls one connection may have open.
	PublicCalls = 16
	// PublicRequestBytes is the size of one health or reflection request, which holds only a name.
	PublicRequestBytes = 4 << 10
)

// Concurrent calls of the API.
const (
	// CallsInFlight is how many calls one tenant may have open on one gateway, including waits,
	// streams and gRPC calls whose replies are unread. It keeps one tenant from using up the memory
	// that the others need.
	CallsInFlight = 10_000
	// CallsAtWork is how many of a tenant's calls are read or worked on at once. Its other calls
	// queue, so another tenant's call never waits behind more than this many.
	CallsAtWork = 256
	// HeavyCallsAtWork is how many of a tenant's receipts, diffs, previews and exports are worked on at
	// once. Each can keep a core busy, so more at once would only delay other work.
	HeavyCallsAtWork = 8
	// BytesInFlight is the total size of the requests of one tenant's open calls on one gateway.
	BytesInFlight = 64 << 20
	// UnreadReplyBytes is the total size of the large replies that one gateway holds for one tenant's
	// gRPC callers until they read them. It fits 64 callers who each fetch a page of the largest size.
	// REST callers may have as much again.
	UnreadReplyBytes = 256 << 20
	// SmallRequestBytes is how much of a request the gateway receives while the call is queued. It is
	// also the size of a request that carries no args, SQL, configuration or package. A request or a
	// reply of at most this size is never refused because of the bytes that other calls hold.
	SmallRequestBytes = 64 << 10
)

// The time of one call.
const (
	// SmallRequestTime is how long a small request may take to arrive over gRPC, once the gateway
	// reads it. It is short because the call counts towards CallsAtWork meanwhile.
	SmallRequestTime = 10 * time.Second
	// CallTime is how long an ordinary call may last, with its time in the queue. It leaves a minute
	// for the work after the slowest request.
	CallTime = 2 * time.Minute
	// LongCallTime is how long a wait or a heavy call may last. It is twice the longest WaitJob.
	LongCallTime = 10 * time.Minute
)

// How often one API key may call one method, on one gateway.
const (
	// RecordCallsPerSecond is for a method that reads or changes one job or one other record. It is
	// several times the enqueues a second that the benchmark reaches.
	RecordCallsPerSecond = 50_000
	// PageCallsPerSecond is for a method that reads a page, or that changes settings. It is several
	// times what one caller reaches in a loop.
	PageCallsPerSecond = 5000
	// HeavyCallsPerSecond is for a receipt, a diff or a preview. It is about what one core can make.
	HeavyCallsPerSecond = 100
	// DriftCallsPerSecond is for ListDrift, each page of which can cause 64 jobs.
	DriftCallsPerSecond = 5
	// HeavyCallBurst is how many heavy calls or pages of drift may come at once. It covers the drift
	// of 10,000 agents.
	HeavyCallBurst = 200
	// StoreCallsPerSecond is for a method that goes through the whole store or the whole audit log.
	StoreCallsPerSecond = 1
	// StoreCallBurst is how many such calls may come at once. A person or a script needs a few.
	StoreCallBurst = 30
)
