package limits

import "time"

// The Go client and the command line.
const (
	// SettingsFileBytes bounds a configuration file, a profile, a token file or a
	// key file, so that naming a device or a log by mistake fails at once.
	SettingsFileBytes = 1 << 20
	// ClientAttempt is how long the client waits for the answer to one try of a
	// call, so that a dead link costs one try and not the whole call.
	ClientAttempt = 30 * time.Second
	// ClientRetry is how long the client goes on trying a call that is safe to
	// repeat. It covers a gateway's restart or a Redis failover.
	ClientRetry = 30 * time.Second
	// ClientResume is the same for a wait or a stream that had begun: somebody who
	// follows a long job would rather sit out an outage than start again.
	ClientResume = 5 * time.Minute
	// DevAgents is how many agents `yakgate dev` starts at most: all share one
	// process and its open files.
	DevAgents = 500
	// DevStart is how long `yakgate dev` waits for them to connect.
	DevStart = time.Minute
)
