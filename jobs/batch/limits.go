package batch

import "time"

// Batches.
const (
	// BatchTargets is how many targets one batch may have. One call selects and stores them all.
	BatchTargets = 100_000
	// OpenBatches is how many of a tenant's batches may be running or paused.
	OpenBatches = 100
	// ChainBatches is how many batches one chain of retries may have, which is a retry every hour for over a week.
	// A retry reads all of them, and one commit deletes them.
	ChainBatches = 200
	// ChunkTargets is how many of a batch's targets one commit writes or deletes, because a commit blocks its
	// partition. It is also how many running targets a batch polls in a second.
	ChunkTargets = 1000
	// StagingTimeout is how long the targets of a batch whose creation was interrupted stay in the store. It is
	// far longer than a call may take.
	StagingTimeout = 15 * time.Minute
	// PreviewBytes is the size of a preview, which lists every target in one reply. It has room for the largest
	// batch if the agents' names average 100 bytes.
	PreviewBytes = 15 << 20
	// EventServers is how many of a batch's names and patterns each of its events lists. The batch has them all.
	EventServers = 20
	// PreviewReasons is how many targets keep their reason in a preview that would otherwise be too large.
	PreviewReasons = 100
)
