package query

import "github.com/yakgate/yakgate/internal/base/quota"

// usage limits what each tenant's queries hold, and gives each API key a share of that.
type usage struct {
	queries, unsent *quota.Counter
	// jobs has one slot for each server that is being asked.
	jobs *quota.Semaphore
}

func newUsage() usage {
	return usage{
		queries: quota.NewCounter(TenantQueries, "open queries"),
		unsent:  quota.NewCounter(TenantUnsentBytes, "bytes of unread answers"),
		jobs:    quota.NewSemaphore(TenantQueryJobs),
	}
}
