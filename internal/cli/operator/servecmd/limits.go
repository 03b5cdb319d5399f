package servecmd

import "time"

// `yakgate dev`.
const (
	// DevAgents is how many agents `yakgate dev` starts at most: all share one
	// process and its open files.
	DevAgents = 500
	// DevStart is how long `yakgate dev` waits for them to connect.
	DevStart = time.Minute
)
