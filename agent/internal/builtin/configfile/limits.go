package configfile

import "time"

// Writing configuration files.
const (
	// ConfigUndo is how long the reload may take after a file has been restored.
	ConfigUndo = 30 * time.Second
)
