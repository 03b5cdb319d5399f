package audit

import "time"

// Reading the event log.
const (
	// EventsExamined is how many events one page looks at, so that a filter which
	// matches little gives a short page and not a slow one.
	EventsExamined = 20_000
	// EventPoll is how often a gateway that has a watcher or a webhook reads the log without a hint.
	// It is the longest that they wait for an event whose hint was lost.
	EventPoll = 3 * time.Second
	// SubscriberEvents is how many events wait in memory for one watcher or webhook. One that falls
	// further behind reads the store by itself until it has caught up.
	SubscriberEvents = 1000
	// SubscriberBytes is how many bytes of events wait in memory for one watcher or webhook.
	SubscriberBytes = 1 << 20
)
