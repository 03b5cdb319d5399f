package waves

// Waves of batches and roll-outs.
const (
	// WaveTargets is the most targets in one wave of a roll-out. It is also the size of a batch's waves if the
	// batch names no size.
	WaveTargets = 1000
)
