package update

// An agent's update of itself.
const (
	// updateStarts is how often a new binary may start without connecting, before the agent goes back to the old one.
	updateStarts = 3
	// failedUpdates is how many broken binaries an agent remembers.
	failedUpdates = 64
)
