package host

import "time"

// An agent's description of its host.
const (
	// HostSurvey is how long capabilities and facts are reused, so that a burst
	// of jobs does not search the disk for each.
	HostSurvey = time.Second
	// ListedScripts is how many of its scripts an agent reports, so that the description stays small.
	ListedScripts = 1024
)
