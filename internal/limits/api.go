package limits

import "time"

// What a gateway takes from callers of the API.
const (
	// CallsInFlight is for one tenant on one gateway, waits and streams included,
	// so that one tenant cannot take the memory of the others.
	CallsInFlight = 10_000
	// HeaderBytes is for all the headers of one call.
	HeaderBytes = 32 << 10
	// RequestTime is how long a REST caller has to send its request.
	RequestTime = time.Minute
	// IdleConnection is how long a connection with no call stays open.
	IdleConnection = 10 * time.Minute
)
