package engine

import "time"

// Jobs.
const (
	// IdempotencyKeyBytes fits a class name, a UUID and a hash together.
	IdempotencyKeyBytes = 256
	// MetadataBytes is for one key or value.
	MetadataBytes = 256
	// Lanes is how many lanes of one server may have open jobs at once.
	Lanes = 256
	// ParallelReads is how many read-only jobs one server runs at once.
	ParallelReads = 16
	// Wait is the longest that one WaitJob call blocks.
	Wait = 5 * time.Minute
	// EnqueueWait is the longest that EnqueueJob waits for the job's end. A gateway
	// that is stopping gives its calls more than that.
	EnqueueWait = 2 * time.Second
)

// What a gateway takes from its agents.
const (
	// Followers is how many jobs are woken at once by the end of the job that they
	// come after. Any more find out within a minute.
	Followers = 256
)
