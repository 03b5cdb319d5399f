package installline

import "time"

// The install command.
const (
	// ScriptRetention is how long after its token has expired a command's script is still served. The script has
	// 3 KiB, and is all that a host which has an agent needs in order to run the command again.
	ScriptRetention = 5 * 365 * 24 * time.Hour
	// MendInterval is how often, at most, making a command checks that the store still has all of its files. The check
	// reads each binary, which is too much to do for every token.
	MendInterval = time.Minute
)
