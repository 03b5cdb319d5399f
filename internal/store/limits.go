package store

import "time"

// Reads and commits, in either store.
const (
	// ReadBytes is where one read of many large records stops. Its caller then reads on from there.
	ReadBytes = 4 << 20
	// CommitBytes bounds the keys, values and events of one commit, because its partition serves
	// nobody else while the commit is applied.
	CommitBytes = 64 << 20
	// RecentCommits is how many commit IDs a partition remembers at least, so that
	// a commit that is sent again is applied once. That is many seconds at full rate.
	RecentCommits = 8192
	// LockTimeout is how long a gateway waits for another that has locked a record, after losing two commits on it.
	LockTimeout = 2 * time.Second
)
