package engine

import (
	"context"
	"fmt"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/cluster"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs"
	"github.com/yakgate/yakgate/jobs/lifecycle"
)

// retentionKey is the key, in each partition, of the retentions by which its ended jobs are scheduled.
const retentionKey = "retention"

// reschedule applies a shorter retention to the jobs that ended under a longer one. Their keys in the
// sweeper's index are too late, so without this a full store could not be emptied. It reads a
// partition's jobs once after each change of the settings.
func (s *sweeper) reschedule(ctx context.Context, l *cluster.Lease) error {
	rules := s.queues.env.rules
	settings := fmt.Sprintf("output=%s jobs=%s", rules.OutputRetention, rules.JobRetention)
	applied, err := s.store.Get(ctx, l.Partition, retentionKey)
	if err != nil || string(applied[0].Value) == settings {
		return err
	}
	var group errgroup.Group
	group.SetLimit(parallelVisits)
	later := store.Range{Prefix: duePrefix, After: dueKey(time.Now().UnixNano(), ""), Limit: sweepBatch}
	for r, err := range store.All(ctx, s.store, l.Partition, later) {
		group.Go(func() error {
			if err != nil {
				return err
			}
			_, id := splitIndexKey(r.Key)
			return s.rescheduleJob(ctx, id)
		})
	}
	if err := group.Wait(); err != nil {
		return err
	}
	return store.Update(ctx, s.store, l.Partition, func(tx *store.Txn) error {
		tx.Put(retentionKey, []byte(settings))
		return nil
	})
}

// rescheduleJob returns only an error that may pass. The sweeper reports any other when the job is due.
func (s *sweeper) rescheduleJob(ctx context.Context, id string) error {
	record, err := readState(ctx, s.store, id)
	if err == nil && scheduledTooLate(s.queues.env.rules, record, time.Now()) {
		err = s.visit(ctx, id)
	}
	if fault.IsRetryable(err) {
		return err
	}
	return ctx.Err()
}

// scheduledTooLate reports whether a job has ended, and its retention ends before the sweeper would see it.
func scheduledTooLate(rules lifecycle.Rules, record *recordv1.Job, now time.Time) bool {
	if jobs.Open(record.GetJob().GetState()) {
		return false
	}
	due := rules.Due(record, now)
	return !due.IsZero() && due.UnixNano() < record.GetDue()
}
