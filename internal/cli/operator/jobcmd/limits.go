package jobcmd

import "time"

// The command line's `exec` and `job cancel`.
const (
	// ExecExpiry is how long the job of `exec` may wait to start, unless --expires is given. Somebody is
	// waiting for it, and would not expect it to run hours later.
	ExecExpiry = 10 * time.Minute
	// ExecReconnectWait is how long `exec` waits for an agent that has only just lost its connection.
	ExecReconnectWait = 5 * time.Second
	// ExecFollowers is how many servers' output `exec` shows at once. The output of the others is shown as
	// those end. It is the default size of a wave.
	ExecFollowers = 1000
	// ExecLineBytes is the longest line that `exec` holds back for a server. It breaks a longer one.
	ExecLineBytes = 64 << 10
	// CancelWait is how long a command waits for a cancelled job to stop.
	CancelWait = 30 * time.Second
)
