package integrity

import "time"

// Finding and repairing damage in the store.
const (
	// ScrubInterval is how often a gateway reads all of the partitions that it owns, to find damage in
	// records that nobody asks for. It also does so when it gains a partition.
	ScrubInterval = 24 * time.Hour
	// ScrubPause is the wait after each few records of such a pass, which keeps it to about 2,500
	// records a second in the whole store.
	ScrubPause = 200 * time.Millisecond
	// DamageRecheck is how often a gateway reads damaged records again, to learn of their repair.
	DamageRecheck = time.Minute
	// NamedDamage is how many damaged records a gateway logs and remembers, and how many a report
	// lists. The rest are only counted.
	NamedDamage = 1000
)
