package engine

import "time"

// Jobs.
const (
	// IdempotencyKeyBytes is the longest idempotency key. It has room for a class name, a UUID and a hash.
	IdempotencyKeyBytes = 256
	// MetadataBytes is the longest key or value in a job's metadata.
	MetadataBytes = 256
	// EventMetadataBytes is how much of a job's metadata the event of its end repeats. Ordinary metadata
	// fits whole, and the largest would double the size of a receipt.
	EventMetadataBytes = 4096
	// DescriptionLength is the most characters in a job's description, which is one line of a table.
	DescriptionLength = 120
	// PrefixScan is how many jobs are read to find those whose IDs have a prefix. The shortest prefix
	// matches that many only once a server has over a million jobs.
	PrefixScan = 5000
	// Lanes is how many lanes of one server may have open jobs at once.
	Lanes = 256
	// ParallelReads is how many read-only jobs one server runs at once.
	ParallelReads = 16
	// Wait is the longest that one WaitJob call blocks.
	Wait = 5 * time.Minute
	// EnqueueWait is the longest that EnqueueJob waits for the job's end. A gateway
	// that is stopping gives its calls longer than that to finish.
	EnqueueWait = 2 * time.Second
	// Followers is how many jobs are woken at once when the job that they come after ends.
	// Any others learn of that end within a minute.
	Followers = 256
)
