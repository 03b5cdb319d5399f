package session

import "time"

// The console, and the summaries that it shows.
const (
	// ConsoleSession is how long a sign-in lasts: a shift, and not a forgotten week.
	ConsoleSession = 12 * time.Hour
)
