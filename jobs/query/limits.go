package query

import "time"

// A query over many servers.
const (
	// FanOutTargets is how many servers one query may ask.
	FanOutTargets = 10_000
	// FanOutWindow is how many of them it asks at once. The next is asked when the
	// caller has been sent all of another's answer.
	FanOutWindow = 128
	// FanOutRows is for all of their answers together.
	FanOutRows = 1_000_000
	// FanOutBytes is the same in bytes.
	FanOutBytes = 256 << 20
	// FanOutDefaultTimeout is for a query that names none. It is more than SQLTime, so
	// that an agent cuts a result off before its job fails.
	FanOutDefaultTimeout = 30 * time.Second
	// TenantQueries is how many queries one tenant may have open on one gateway,
	// through the API and Bee together.
	TenantQueries = 4096
	// TenantQueryJobs is how many servers those are asking at once. The rest wait
	// their turn.
	TenantQueryJobs = 1024
	// TenantUnsentBytes is how much of their answers a gateway holds for callers who
	// read slowly.
	TenantUnsentBytes = 256 << 20
)
