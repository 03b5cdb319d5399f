package server

// Concurrent calls of the API.
const (
	// CallsInFlight is how many calls one tenant may have open on one gateway, including waits
	// and streams. It keeps one tenant from using up the memory that the others need.
	CallsInFlight = 10_000
	// CallsAtWork is how many of a tenant's calls are read or worked on at once. Its other calls
	// queue, so another tenant's call never waits behind more than this many.
	CallsAtWork = 256
	// BytesInFlight is the total size of the requests of one tenant's open calls on one gateway.
	BytesInFlight = 64 << 20
	// SmallRequestBytes is how much of a request the gateway receives while the call is queued.
	// A request of at most this size is never refused because of the bytes in flight.
	SmallRequestBytes = 64 << 10
)
