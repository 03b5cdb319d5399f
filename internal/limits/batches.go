package limits

// Batches.
const (
	// BatchTargets is for one batch, whose targets are frozen in one commit.
	BatchTargets = 10_000
	// WaveTargets is the largest wave, since a running batch keeps reading the
	// jobs of its present one.
	WaveTargets = 1000
	// OpenBatches is how many of a tenant's batches may be running or paused.
	OpenBatches = 100
)
