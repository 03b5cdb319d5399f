package access

import "time"

// Jobs.
const (
	// WaitingJobs is for one server, so that a dead host cannot fill the store.
	WaitingJobs = 10_000
)

// Keys and enrolment.
const (
	// KeyCache is how long a gateway that missed the hint may still accept a
	// revoked API key.
	KeyCache = time.Second
	// CachedKeys bounds the memory that authenticated callers take.
	CachedKeys = 10_000
	// KeyCommands is how many command types one API key may be limited to.
	KeyCommands = 64
	// CredentialLife is the longest ttl of a token or an API key. More is a slip.
	CredentialLife = 10 * 365 * 24 * time.Hour
)
