package boltstore

import "time"

// The embedded store.
const (
	// UnfiledBytes is how large the embedded store's write-ahead log grows before a checkpoint empties
	// it. The log's contents are also held in memory, and commits wait during a checkpoint.
	UnfiledBytes = 8 << 20
	// DiskStall is how long a commit waits for a disk that does not answer.
	DiskStall = 20 * time.Second
	// FileReserveBytes is how much room the embedded store holds in its file for finishing and stopping
	// work when the disk is full. It is enough for tens of thousands of cancels. On a small disk the
	// reserve is an eighth of the disk.
	FileReserveBytes = 32 << 20
)
