package host

import "time"

// Looking at the host.
const (
	// HostSurvey is how long capabilities and facts are reused, so that a burst
	// of jobs does not search the disk for each.
	HostSurvey = time.Second
)

// Datastores.
const (
	// ListedScripts is how many of its scripts an agent reports.
	ListedScripts = 1024
)
