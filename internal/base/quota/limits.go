package quota

// An API key's share of its tenant's limits.
const (
	// KeyReserve is the part of a tenant's room that one API key leaves for the others: one in so
	// many. A key may hold 7/8 of what the other keys do not hold. So a tenant with one key gets 7/8
	// of each large limit, and a few keys that each take all they can still leave some room.
	KeyReserve = 8
	// KeyReserveSlots is how much of the end of each limit is kept for keys that hold none of it, one for each key.
	// So it takes at least four keys to use up a limit, even a limit as small as 8.
	KeyReserveSlots = 3
)
