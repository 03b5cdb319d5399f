package query

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// usageTable limits each tenant's queries, so that one tenant cannot starve the others.
type usageTable struct {
	mu       sync.Mutex // guards byTenant
	byTenant map[string]*tenantUsage
}

// tenantUsage is what one tenant's queries hold.
type tenantUsage struct {
	queries, unsent atomic.Int64
	// jobs is a semaphore, with one value for each server that is being asked.
	jobs chan struct{}
}

// beginQuery counts one more open query. The caller must call endQuery.
func (u *usageTable) beginQuery(tenantID string) (*tenantUsage, error) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.byTenant == nil {
		u.byTenant = map[string]*tenantUsage{}
	}
	tenant := u.byTenant[tenantID]
	if tenant == nil {
		tenant = &tenantUsage{jobs: make(chan struct{}, TenantQueryJobs)}
		u.byTenant[tenantID] = tenant
	}
	if tenant.queries.Load() >= TenantQueries {
		return nil, fault.New(fault.LimitExceeded,
			"the tenant has %d queries open on this gateway, which is the limit; make fewer at once",
			TenantQueries).After(time.Second)
	}
	tenant.queries.Add(1)
	return tenant, nil
}

func (u *tenantUsage) endQuery() { u.queries.Add(-1) }

// reserve counts bytes that wait to be sent to a caller. The caller of reserve must call release.
func (u *tenantUsage) reserve(size int) error {
	if u.unsent.Add(int64(size)) > TenantUnsentBytes {
		u.release(size)
		return fault.Retry(fault.LimitExceeded,
			"the tenant's callers have left %d bytes of answers unread, which is the limit; read faster, or ask for less",
			TenantUnsentBytes)
	}
	return nil
}

func (u *tenantUsage) release(size int) { u.unsent.Add(-int64(size)) }
