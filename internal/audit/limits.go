package audit

import "time"

// Reading the event log.
const (
	// EventsExamined is how many events one page looks at, so that a filter which
	// matches little gives a short page and not a slow one.
	EventsExamined = 20_000
	// EventPoll is the longest that a watcher waits for an event whose hint was lost.
	EventPoll = 3 * time.Second
)
