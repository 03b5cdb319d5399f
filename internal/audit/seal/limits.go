package seal

import "time"

// Sealing the audit log.
const (
	// SealInterval is the usual time for which an event is in the log unsealed.
	SealInterval = 5 * time.Second
	// EventRetention is how long a sealed event stays in the store by default, for
	// watchers and webhooks to catch up. The audit folder keeps it for good.
	EventRetention = 7 * 24 * time.Hour
)
