package problem

// Problems on servers.
const (
	// BeatsToStart is how many heartbeats in a row must show a stopped service or a full disk before it is
	// a problem. A restart or a short-lived file is over sooner.
	BeatsToStart = 3
	// BeatsToClear is how many heartbeats in a row must show that a problem is over. A service that
	// crashes right after each start then has one problem, and not one for each crash.
	BeatsToClear = 2
	// DiskFullPercent is the share of a file system's space or inodes at which it has a problem.
	DiskFullPercent = 90
	// DiskClearPercent is the share below which that problem clears. The gap keeps a disk that
	// hovers around DiskFullPercent to one problem.
	DiskClearPercent = 85
	// ReportedDisks is how many file systems of a heartbeat the gateway keeps. Agents list the fullest first.
	ReportedDisks = 16
	// OpenProblems is how many problems of one kind a server may have, because each commit for a job reads
	// them. A further problem starts when one of those has cleared.
	OpenProblems = 32
	// ExpectedServices is how many of a server's services can be known to have run.
	ExpectedServices = 256
)
