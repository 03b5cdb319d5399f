package configfile

import "time"

// Configurations and roll-outs.
const (
	// ConfigUndo is how long the reload has that follows putting a file back.
	ConfigUndo = 30 * time.Second
)
