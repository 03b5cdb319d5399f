package host

import "time"

// An agent's description of its host.
const (
	// HostSurvey is how long capabilities and facts are reused, so that a burst
	// of jobs does not search the disk for each.
	HostSurvey = time.Second
	// ListedDisks is how many file systems a heartbeat lists, the fullest first, so that it stays small.
	ListedDisks = 16
	// MeasuredMounts is how many mounts are measured for a heartbeat. The system's own come first, and
	// those of containers later.
	MeasuredMounts = 256
	// DiskProbe is how long a heartbeat's figures wait for a file system. One that takes longer is reported
	// with its last figures.
	DiskProbe = 500 * time.Millisecond
	// ListedScripts is how many of its scripts an agent reports, so that the description stays small.
	ListedScripts = 1024
)
