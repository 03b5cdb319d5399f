package archive

// Sealing the audit log.
const (
	// CheckpointEvents is the most events between two checkpoints, and so in memory
	// while they are sealed or verified.
	CheckpointEvents = 1024
	// SegmentBytes is where a file of the audit folder ends and the next begins. A
	// receipt reads a few whole files.
	SegmentBytes = 8 << 20
	// AuditLineBytes is for one line of an export, and for a whole receipt.
	AuditLineBytes = 16 << 20
	// AuditFaults is how many changes to an export are traced before verifying stops.
	AuditFaults = 10_000
)
