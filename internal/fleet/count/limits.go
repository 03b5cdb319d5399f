package count

import "time"

// Counting agents for the metrics.
const (
	// RecountInterval is how often a scrape checks the versions of all agents' records. It is the longest
	// that the gauges miss a change whose hint was lost.
	RecountInterval = 5 * time.Minute
	// ChangedAgents is how many changed agents of one partition are remembered between two scrapes. After
	// more changes, the next scrape checks all agents of the partition.
	ChangedAgents = 1000
)
