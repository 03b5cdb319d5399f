package gateway

import (
	"context"
	"errors"
	"time"

	"github.com/yakgate/yakgate/enrollment/issuer"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/jobs/engine"
)

// pruner drops the tokens, API keys and agents that have been of no use for as long
// as jobs are kept. The audit log has their history.
func (s *Server) pruner(enrol *issuer.Service, queue *engine.Service) func(context.Context) error {
	c := &s.config
	prune := func(ctx context.Context, p store.Partition) error {
		before := time.Now().Add(-c.JobRetention)
		return errors.Join(
			s.access.Prune(ctx, p, before),
			enrol.Prune(ctx, p, before),
			s.opamp.Prune(ctx, p),
			// An agent is told that it was revoked for as long as it could have come back.
			s.fleet.Prune(ctx, p, before.Add(-c.CertTTL-c.RecoveryWindow), queue.HasJobs))
	}
	return func(ctx context.Context) error {
		ticker := time.NewTicker(min(c.JobRetention/2, time.Hour))
		defer ticker.Stop()
		for {
			for p := range store.Partition(store.Partitions) {
				if !s.fleet.Owns(p) {
					continue
				}
				if err := prune(ctx, p); err != nil && !fault.IsRetryable(err) && ctx.Err() == nil {
					c.Logger.Error("dropping old records failed", "partition", p, "error", err)
				}
			}
			select {
			case <-ctx.Done():
				return nil
			case <-ticker.C:
			}
		}
	}
}
