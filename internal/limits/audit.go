package limits

import "time"

// Reading the event log.
const (
	// EventsExamined is how many events one page looks at, so that a filter which
	// matches little gives a short page and not a slow one.
	EventsExamined = 20_000
	// EventPoll is the longest that a watcher waits for an event whose hint was lost.
	EventPoll = 3 * time.Second
)

// Sealing the audit log.
const (
	// SealInterval is the usual time for which an event is in the log unsealed.
	SealInterval = 5 * time.Second
	// CheckpointEvents is the most events between two checkpoints, and so in memory
	// while they are sealed or verified.
	CheckpointEvents = 1024
	// SegmentBytes is where a file of the audit folder ends and the next begins. A
	// receipt reads a few whole files.
	SegmentBytes = 8 << 20
	// EventRetention is how long a sealed event stays in the store by default, for
	// watchers and webhooks to catch up. The audit folder keeps it for good.
	EventRetention = 7 * 24 * time.Hour
	// AuditLineBytes is for one line of an export, and for a whole receipt.
	AuditLineBytes = 16 << 20
	// AuditFaults is how many changes to an export are traced before verifying stops.
	AuditFaults = 10_000
)
