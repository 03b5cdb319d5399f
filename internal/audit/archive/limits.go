package archive

// Audit files, exports and receipts.
const (
	// CheckpointEvents is the most events between two checkpoints. It bounds how many are in memory
	// while they are sealed or verified.
	CheckpointEvents = 1024
	// SegmentBytes is the size at which the audit folder starts a new file. It keeps receipts quick,
	// because making one reads a few whole files.
	SegmentBytes = 8 << 20
	// AuditLineBytes is the largest line of an export, and the largest receipt, that is read for
	// verifying.
	AuditLineBytes = 16 << 20
	// AuditFaults is how many changes to an export are traced before verifying stops.
	AuditFaults = 10_000
)
