package client

import "time"

// The Go client and the command line.
const (
	// clientAttempt is how long the client waits for the answer to one try of a
	// call, so that a dead link costs one try and not the whole call.
	clientAttempt = 30 * time.Second
	// clientRetry is how long the client goes on trying a call that is safe to
	// repeat. It covers a gateway's restart or a Redis failover.
	clientRetry = 30 * time.Second
	// clientResume is the same for a wait or a stream that had begun: somebody who
	// follows a long job would rather sit out an outage than start again.
	clientResume = 5 * time.Minute
)
