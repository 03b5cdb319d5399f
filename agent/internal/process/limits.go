package process

import "time"

// Programs that commands start.
const (
	// KillGrace is how long a process group has between SIGTERM and SIGKILL.
	KillGrace = 3 * time.Second
	// OutputLinger is how long output is still read after a program has ended,
	// when a child that it left behind holds its pipes open.
	OutputLinger = 500 * time.Millisecond
)
