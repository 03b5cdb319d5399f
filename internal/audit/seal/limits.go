package seal

import "time"

// Sealing and trimming the audit log.
const (
	// SealInterval is how often new events are sealed, so an event usually stays unsealed no longer
	// than this.
	SealInterval = 5 * time.Second
	// EventRetention is how long a sealed event stays in the store by default, so that watchers and
	// webhooks can catch up. The audit folder keeps the event permanently.
	EventRetention = 7 * 24 * time.Hour
)
