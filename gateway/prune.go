package gateway

import (
	"context"
	"errors"
	"time"

	"github.com/yakgate/yakgate/api/server/idempotency"
	"github.com/yakgate/yakgate/gateway/internal/adapters/loongcollector"
	"github.com/yakgate/yakgate/internal/cluster"
)

// prune drops the tokens, API keys and agents that have been of no use for as long
// as jobs are kept. The audit log has their history. It also drops old answers to keyed calls.
func (s *Server) prune(ctx context.Context) error {
	c := &s.config
	round := func(ctx context.Context, l *cluster.Lease) error {
		p := l.Partition
		before := time.Now().Add(-c.Retention.Jobs)
		return errors.Join(
			s.access.Prune(ctx, p, before),
			s.issuer.Prune(ctx, p, before),
			idempotency.Prune(ctx, s.store, p),
			s.opamp.Prune(ctx, p),
			loongcollector.Prune(ctx, s.store, s.fleet, p),
			// An agent is told that it was revoked for as long as it could have come back.
			s.fleet.Prune(ctx, p, before.Add(-c.Agents.CertTTL-c.Agents.RecoveryWindow), s.jobs.HasJobs))
	}
	return s.cluster.RunWorker(ctx, cluster.Worker{Name: "prune", Interval: min(c.Retention.Jobs/2, time.Hour), Round: round})
}
