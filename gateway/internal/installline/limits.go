package installline

import "time"

// The install command.
const (
	// ScriptRetention is how long after its token has expired a command's script is still served. The script has
	// 3 KiB, and is all that a host which has an agent needs in order to run the command again.
	ScriptRetention = 5 * 365 * 24 * time.Hour
)
