package engine

import (
	"context"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// JobType returns the command type of a job that the agent has reported on. It fails only while the store is
// unreachable. It returns "" if the agent's server has no such job, or the job's record is damaged.
func (l *Link) JobType(ctx context.Context, id string) (string, error) {
	record, err := readJob(ctx, l.queues.env.store, id)
	if fault.Is(err, fault.Unavailable) || fault.Is(err, fault.Timeout) {
		return "", err
	}
	job, server := record.GetJob(), l.claim.Server
	if job.GetTenantId() != server.TenantID || job.GetServerId() != server.ID {
		return "", nil
	}
	return job.GetType(), nil
}
