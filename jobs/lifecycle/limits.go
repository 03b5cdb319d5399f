package lifecycle

import "time"

// Jobs.
const (
	// TransientRetention is how long a transient job, such as a query, is stored
	// after its end, for its one reader.
	TransientRetention = time.Minute
)

// What a gateway takes from its agents.
const (
	// TimelineEntries is for one job. The audit log has the rest.
	TimelineEntries = 32
)
