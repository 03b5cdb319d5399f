package process

import "time"

// Programs that commands start.
const (
	// KillGrace is how long a process group has between SIGTERM and SIGKILL.
	KillGrace = 3 * time.Second
	// OutputLinger is how long output is still read after a program has ended,
	// when a child that it left behind holds its pipes open.
	OutputLinger = 500 * time.Millisecond
	// UserLookup is how long a directory such as LDAP has to find a job's user, and again to find that user's groups.
	// It allows for a first server that is down.
	UserLookup = 20 * time.Second
	// UserNameLookup is how long a listing waits for a directory to name a user. It then goes on without such names.
	UserNameLookup = 2 * time.Second
)
