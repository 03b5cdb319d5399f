package waves

// Batches.
const (
	// WaveTargets is the largest wave, since a running batch keeps reading the
	// jobs of its present one.
	WaveTargets = 1000
)
