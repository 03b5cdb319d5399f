package boltstore

import "time"

// The stores.
const (
	// UnfiledBytes is how much the embedded store commits before it sorts that into
	// its place. Until then it is in memory too, and commits wait while it is sorted.
	UnfiledBytes = 8 << 20
	// DiskStall is how long a commit waits for a disk that does not answer.
	DiskStall = 20 * time.Second
)
