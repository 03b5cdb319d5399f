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

// The ops port.
const (
	// Scrapes is how many requests for /metrics are answered at once. Each one may read the store.
	// Others wait, and /healthz and /readyz never do.
	Scrapes = 4
	// ScrapeSlotTime is how long a scrape counts towards Scrapes, so that a caller who does not read its
	// answer delays the others only briefly.
	ScrapeSlotTime = 2 * time.Second
)
