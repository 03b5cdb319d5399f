package lifecycle

import "time"

// Job records.
const (
	// TransientRetention is how long a transient job, such as a query, is stored
	// after its end, so that its one caller can read the result.
	TransientRetention = time.Minute
	// TimelineEntries is how many events one job's timeline keeps. The audit log has all of them.
	TimelineEntries = 32
)
