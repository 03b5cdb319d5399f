package batch

// Batches.
const (
	// BatchTargets is how many targets one batch may have. They are all stored in one commit.
	BatchTargets = 10_000
	// OpenBatches is how many of a tenant's batches may be running or paused.
	OpenBatches = 100
)
