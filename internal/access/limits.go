package access

import "time"

// Tenants.
const (
	// WaitingJobs is how many jobs may wait for one server, unless the tenant has its own
	// max_waiting. It keeps a dead host from filling the store.
	WaitingJobs = 10_000
)

// API keys.
const (
	// KeyCache is how long a gateway that missed the hint may still accept a
	// revoked API key.
	KeyCache = time.Second
	// CachedKeys is how many authenticated callers a gateway caches, which bounds their memory.
	CachedKeys = 10_000
	// KeyCommands is how many command types one API key may be limited to.
	KeyCommands = 64
	// CredentialLife is the longest ttl of a token or an API key. A longer one is probably a mistake.
	CredentialLife = 10 * 365 * 24 * time.Hour
)
