package lifecycle

import "time"

// Job records.
const (
	// TransientRetention is how long a transient job, such as a query, is stored
	// after its end, so that its one caller can read the result.
	TransientRetention = time.Minute
	// UnknownRetention is how long an unknown or contradicted job and its output are kept for a late
	// result or an operator to settle. It is three times as long as an agent remembers a result.
	UnknownRetention = 90 * 24 * time.Hour
	// TimelineEntries is how many events one job's timeline keeps. The audit log has all of them.
	TimelineEntries = 32
)
