package session

import "time"

// Console sessions.
const (
	// ConsoleSession is how long a sign-in lasts. It covers a working day, and a browser that
	// is left signed in does not stay so for long.
	ConsoleSession = 12 * time.Hour
)
