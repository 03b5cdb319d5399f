package waves

// Waves of batches and roll-outs.
const (
	// WaveTargets is the most targets in one wave. It bounds the number of jobs that a running batch tracks at
	// once.
	WaveTargets = 1000
)
