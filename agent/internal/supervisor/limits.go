package supervisor

import "time"

// The supervisor of a job's program.
const (
	// ScopeWait is how long systemd has to make a job's scope. After that, the program runs without one.
	ScopeWait = 10 * time.Second
	// ResultWait is how long a connected agent has to record a result. After that, the supervisor syncs the result
	// to disk itself.
	ResultWait = time.Second
	// SaveRetry is how often a supervisor tries again to write a result to a full disk. Meanwhile it keeps the
	// result in memory, where an agent can take it.
	SaveRetry = 5 * time.Second
)
