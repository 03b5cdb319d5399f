package quota

// An API key's share of its tenant's limits.
const (
	// KeyReserve is the part of a tenant's room that one API key leaves for the others: one in so
	// many. A key may hold 7/8 of what the other keys do not hold. So a tenant with one key gets 7/8
	// of each limit, and several keys that each take all they can still leave some room.
	KeyReserve = 8
)
