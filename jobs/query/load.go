package query

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// loads keeps one tenant's queries from taking the gateway from the others.
type loads struct {
	mu       sync.Mutex // guards byTenant
	byTenant map[string]*load
}

// load is what one tenant's queries hold.
type load struct {
	queries, unsent atomic.Int64
	// jobs has a value for each server that is being asked.
	jobs chan struct{}
}

// enter counts a query in, which must then leave.
func (l *loads) enter(tenantID string) (*load, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.byTenant == nil {
		l.byTenant = map[string]*load{}
	}
	tenant := l.byTenant[tenantID]
	if tenant == nil {
		tenant = &load{jobs: make(chan struct{}, TenantQueryJobs)}
		l.byTenant[tenantID] = tenant
	}
	if tenant.queries.Load() >= TenantQueries {
		return nil, fault.New(fault.LimitExceeded, "the tenant has %d queries open on this gateway, which is the limit; make fewer at once", TenantQueries).After(time.Second)
	}
	tenant.queries.Add(1)
	return tenant, nil
}

func (l *load) leave() { l.queries.Add(-1) }

// hold counts bytes that wait for a caller, until release.
func (l *load) hold(size int) error {
	if l.unsent.Add(int64(size)) > TenantUnsentBytes {
		l.release(size)
		return fault.Retry(fault.LimitExceeded, "the tenant's callers have left %d bytes of answers unread, which is the limit; read faster, or ask for less", TenantUnsentBytes)
	}
	return nil
}

func (l *load) release(size int) { l.unsent.Add(-int64(size)) }
