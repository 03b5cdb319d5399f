package attention

import "time"

// Jobs that need attention.
const (
	// StuckAfter is how long a job may wait to start before it is listed as needing attention.
	// A shorter wait is normal for a job in a busy lane, or for an agent that is reconnecting.
	StuckAfter = time.Minute
)
