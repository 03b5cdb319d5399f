package rekey

import "time"

// Moving stored records to new keys.
const (
	// RekeySettle is how long after its first pass over a partition the last one may begin. A write that a gateway
	// prepared under the old keys has been applied by then, or has failed.
	RekeySettle = 5 * time.Second
	// RekeyPage is how many records are read at once. It bounds the memory, because a job may have megabytes.
	RekeyPage = 32
	// RekeyStepRecords is how many records are read before the progress is stored.
	RekeyStepRecords = 1024
	// RekeyStepBytes is the size of rewritten records at which a commit is made, so that none holds up the store.
	RekeyStepBytes = 1 << 20
)
