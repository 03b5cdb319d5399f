package boltstore

import "time"

// The embedded store.
const (
	// UnfiledBytes is how large the embedded store's write-ahead log grows before a checkpoint empties
	// it. The log's contents are also held in memory, and commits wait during a checkpoint.
	UnfiledBytes = 8 << 20
	// DiskStall is how long a commit waits for a disk that does not answer.
	DiskStall = 20 * time.Second
)
