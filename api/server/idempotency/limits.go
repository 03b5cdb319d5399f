package idempotency

import "time"

// Idempotency keys of calls that make no job.
const (
	// Retention is how long the first answer is kept. It covers a client's retries and a person's repeat the
	// next morning, and is short because the answer may hold a secret.
	Retention = 24 * time.Hour
	// RepeatWait is how long a repeat waits for the answer to a first call that has not ended. Such a call
	// usually takes milliseconds.
	RepeatWait = 10 * time.Second
)
