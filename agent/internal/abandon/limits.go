package abandon

// Reads that block on an agent.
const (
	// AbandonedCalls is how many reads of one table, or runs of one read-only command, may still be blocked after
	// their jobs have ended. Each holds a thread. Further reads of that kind fail at once, until one returns.
	AbandonedCalls = 16
)
