package gateway

import (
	"context"
	"errors"
	"time"

	"github.com/yakgate/yakgate/enrollment/issuer"
	"github.com/yakgate/yakgate/internal/cluster"
	"github.com/yakgate/yakgate/jobs/engine"
)

// pruner drops the tokens, API keys and agents that have been of no use for as long
// as jobs are kept. The audit log has their history.
func (s *Server) pruner(enrol *issuer.Service, queue *engine.Reader) func(context.Context) error {
	c := &s.config
	prune := func(ctx context.Context, l *cluster.Lease) error {
		p := l.Partition
		before := time.Now().Add(-c.Retention.Jobs)
		return errors.Join(
			s.access.Prune(ctx, p, before),
			enrol.Prune(ctx, p, before),
			s.opamp.Prune(ctx, p),
			// An agent is told that it was revoked for as long as it could have come back.
			s.fleet.Prune(ctx, p, before.Add(-c.Agents.CertTTL-c.Agents.RecoveryWindow), queue.HasJobs))
	}
	return func(ctx context.Context) error {
		return s.cluster.RunWorker(ctx, cluster.Worker{Name: "prune", Interval: min(c.Retention.Jobs/2, time.Hour), Round: prune})
	}
}
