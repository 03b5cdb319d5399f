package server

// What a gateway takes from callers of the API.
const (
	// CallsInFlight is for one tenant on one gateway, waits and streams included,
	// so that one tenant cannot take the memory of the others.
	CallsInFlight = 10_000
	// CallsAtWork is how many of those are being read or worked on. The rest wait
	// their turn, so other tenants' calls are never behind more than so many.
	CallsAtWork = 256
	// BytesInFlight is for the requests of those calls together.
	BytesInFlight = 64 << 20
	// SmallRequestBytes is how much of a request is taken before its turn. One
	// that small is never refused for the bytes in flight.
	SmallRequestBytes = 64 << 10
)
