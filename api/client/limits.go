package client

import "time"

// The Go client.
const (
	// clientAttempt is how long the client waits for the answer to one attempt of a call. A dead connection
	// therefore costs one attempt and not the whole call.
	clientAttempt = 30 * time.Second
	// clientRetry is how long the client retries a call that is safe to repeat. It covers a gateway's restart or a
	// Redis failover.
	clientRetry = 30 * time.Second
	// clientResume is how long the client tries to resume a wait or a stream that had begun. Somebody who follows a
	// long job would rather wait through an outage than start again.
	clientResume = 5 * time.Minute
)
