package agentcmd

import "time"

// Reloading an agent's settings.
const (
	// reloadWait is how long `yak-agent reload` waits for the agent's answer. A reload probes the host with the new
	// settings, which takes under a minute even if a service hangs.
	reloadWait = 2 * time.Minute
)
