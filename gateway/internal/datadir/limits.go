package datadir

import "time"

// Upgrading a store.
const (
	// UpgradeWait is how long a gateway waits for the gateways of an older format to stop, before it
	// gives up its start. It is long enough to stop them by hand.
	UpgradeWait = 10 * time.Minute
	// oldGatewaySilence is how long the record of such a gateway must stay unchanged for the gateway to
	// count as stopped. A running one rewrites its record every second.
	oldGatewaySilence = 10 * time.Second
)
