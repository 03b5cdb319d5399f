package rotation

import "time"

// Rotating the gateway's keys.
const (
	// RetireWait is how long the call for a rotation's last phase waits for the records to move to the new keys. A
	// small store is done by then, and a client has not yet given up.
	RetireWait = 12 * time.Second
	// RetireCount is how long that call then spends on counting the records that are left, for its refusal.
	RetireCount = 2 * time.Second
	// RekeyInterval is how often a gateway looks whether a rotation needs records moved. It reads no record to do so.
	RekeyInterval = time.Second
)
