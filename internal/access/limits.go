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

// Revoking a key together with what it made.
const (
	// RevocationTime bounds the work of one such revocation. It goes on for that long even if its caller has gone.
	RevocationTime = 5 * time.Minute
	// RevocationLogSearch is how long it searches the audit log for keys and tokens whose records have been dropped.
	// The answer has a warning if that is not enough.
	RevocationLogSearch = 15 * time.Second
	// RevocationCommit is how many keys or tokens one commit revokes.
	RevocationCommit = 128
	// RevocationListed is how many keys, how many tokens and how many agents the answer lists, so that it fits
	// gRPC's usual message limit. It counts the others.
	RevocationListed = 5000
)
