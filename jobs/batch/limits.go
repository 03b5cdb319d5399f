package batch

// Batches.
const (
	// BatchTargets is for one batch, whose targets are frozen in one commit.
	BatchTargets = 10_000
	// OpenBatches is how many of a tenant's batches may be running or paused.
	OpenBatches = 100
)
