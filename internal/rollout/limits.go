package rollout

import "time"

// Configurations, packages and roll-outs.
const (
	// MaxItems is how many configurations and packages a tenant may have. Each gateway keeps
	// the versions that are in force in memory.
	MaxItems = 1000
	// ItemNameBytes is the longest name of a configuration or package, and the longest version
	// of a package. Agents use them as file names.
	ItemNameBytes = 128
	// ItemVersions is how many versions of one configuration or package are kept. To make room,
	// a configuration drops its oldest version that is not assigned.
	ItemVersions = 50
	// RolloutTargets is how many targets one roll-out may have. They are all stored in one commit.
	RolloutTargets = 100_000
	// RolloutRetention is how long an ended roll-out is kept. After a rollback, that time begins when the last
	// server is restored.
	RolloutRetention = 30 * 24 * time.Hour
	// DriftRateWait is how long the read of one agent's file waits for the tenant's enqueue rate. The
	// agent's drift is then unknown. With the read itself, it fits in one attempt of the Go client.
	DriftRateWait = 10 * time.Second
	// DriftComparisons is how many effective configurations one call parses at once. Parsed, a text can take
	// hundreds of times its size.
	DriftComparisons = 2
	// EffectiveBytes is how much of an agent's effective configuration is kept.
	EffectiveBytes = 1 << 20
)
