package rollout

import "time"

// Configurations and roll-outs.
const (
	// MaxItems is how many configurations and packages a tenant may have. Each
	// gateway keeps those in force in memory.
	MaxItems = 1000
	// ItemNameBytes is for the name of a configuration or package, and for a
	// package's version. Agents make file names of them.
	ItemNameBytes = 128
	// ItemVersions is how many versions of one are kept. A configuration drops its
	// oldest that is not assigned.
	ItemVersions = 50
	// RolloutTargets is for one roll-out, whose targets are frozen in one commit.
	RolloutTargets = 100_000
	// RolloutRetention is how long an ended roll-out is kept.
	RolloutRetention = 30 * 24 * time.Hour
	// EffectiveBytes is how much of an agent's effective configuration is kept.
	EffectiveBytes = 1 << 20
)
