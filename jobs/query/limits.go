package query

import "time"

// Queries over many servers.
const (
	// FanOutTargets is how many servers one query may ask.
	FanOutTargets = 10_000
	// FanOutWindow is how many servers one query asks at once. The next server is asked when
	// the caller has been sent the whole answer of another.
	FanOutWindow = 128
	// FanOutRows is how many rows all the answers to one query may have together.
	FanOutRows = 1_000_000
	// FanOutBytes is how many bytes all the answers to one query may have together.
	FanOutBytes = 256 << 20
	// FanOutDefaultTimeout is the timeout of a query that names none. It is more than SQLTime, so
	// that an agent cuts a result off before its job fails.
	FanOutDefaultTimeout = 30 * time.Second
	// TenantQueries is how many queries one tenant may have open on one gateway,
	// through the API and Bee together.
	TenantQueries = 4096
	// TenantQueryJobs is how many servers one tenant's queries may be asking at once on one
	// gateway. The other servers wait.
	TenantQueryJobs = 1024
	// TenantUnsentBytes is how many bytes of one tenant's answers a gateway holds for callers
	// who read slowly.
	TenantUnsentBytes = 256 << 20
)
