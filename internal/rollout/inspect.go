package rollout

import (
	"context"
	"strconv"
	"sync"

	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/fleet"
)

// Inspector reads files on agents, with transient jobs.
type Inspector interface {
	// AuditRead writes the one audit event that stands for a request's jobs.
	AuditRead(ctx context.Context, p access.Principal, details map[string]string) error
	// Inspect asks an agent for the present text of a File, with its secrets hidden.
	Inspect(ctx context.Context, server fleet.Server, file Item) (text string, same bool, err error)
}

// inspectFunc reads one agent's file for a caller.
type inspectFunc func(server fleet.Server, file Item) (text string, same bool, err error)

// inspectFor returns the function with which one page of drift reads files. That function charges each
// job to the caller. Before the first job, it writes an audit event that names the caller.
func (s *Service) inspectFor(ctx context.Context, p access.Principal, config string, agents int) inspectFunc {
	audit := sync.OnceValue(func() error {
		return s.Inspector.AuditRead(ctx, p, map[string]string{
			"type": commandspec.ConfigRead, "config": config, "targets": strconv.Itoa(agents),
		})
	})
	return func(server fleet.Server, file Item) (string, bool, error) {
		waiting, cancel := context.WithTimeout(ctx, DriftRateWait)
		defer cancel()
		if err := s.Access.ChargeRead(waiting, p); err != nil {
			return "", false, err
		}
		if err := audit(); err != nil {
			return "", false, err
		}
		return s.Inspector.Inspect(ctx, server, file)
	}
}

// driftPageSize shortens a page to the jobs that the tenant's enqueue rate allows in a second.
func driftPageSize(p access.Principal) int32 {
	if rate := p.EnqueueRate(); rate > 0 {
		return int32(min(rate, driftPage))
	}
	return driftPage
}
