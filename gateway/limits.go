package gateway

import "time"

// Starting a gateway.
const (
	// redisStartupWait is how long a starting gateway waits for a Redis that does not
	// answer, since the two may be starting together.
	redisStartupWait = 10 * time.Second
)

// HTTP routes.
const (
	// strayBodyBytes is the size of a body that is sent to a route which takes none.
	strayBodyBytes = 64 << 10
)
