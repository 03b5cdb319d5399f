package certrenew

// Renewing sites' certificates.
const (
	// OpenRenewals is how many of one server's certificates are renewed at a time. A CA can make all of them due at once,
	// and the callers' own jobs would then wait in the lane behind every renewal.
	OpenRenewals = 25
	// EarlierSlots is the most slots before the present one in which a round looks for a failed attempt. A slot lasts a
	// minute at least, so this covers an interval of half an hour between rounds.
	EarlierSlots = 32
)
