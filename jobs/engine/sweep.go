package engine

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/google/uuid"
	"golang.org/x/sync/errgroup"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/cluster"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/jobs"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

const (
	// sweepBatch is how many due jobs one round takes.
	sweepBatch = 256
	// parallelVisits is how many of them are visited at once, so that their commits share the store's syncs.
	parallelVisits = 32
)

// sweeper acts on timeouts, expiry and retention, and on the jobs of revoked agents.
type sweeper struct {
	store  store.Store
	queues *queueSet
	tokens Tokens
}

// round does what is due in one partition.
func (s *sweeper) round(ctx context.Context, l *cluster.Lease) error {
	p := l.Partition
	markers, err := s.store.Scan(ctx, p, store.Range{Prefix: fleet.ReconcilePrefix, Limit: sweepBatch})
	if err != nil {
		return err
	}
	now := dueKey(time.Now().UnixNano(), "")
	due, err := s.store.Scan(ctx, p, store.Range{Prefix: duePrefix, Before: now, Limit: sweepBatch})
	if err != nil {
		return err
	}
	var group errgroup.Group
	group.SetLimit(parallelVisits)
	for _, r := range markers {
		group.Go(func() error { return s.reconcileAgent(ctx, fleet.ServerOfKey(r.Key)) })
	}
	for _, r := range due {
		group.Go(func() error {
			_, id := splitIndexKey(r.Key)
			err := s.visit(ctx, id)
			if isDamaged(err) {
				return nil
			}
			if !fault.Is(err, fault.NotFound) {
				return err
			}
			// Somebody removed the job and left its key in the index.
			return store.Update(ctx, s.store, p, func(tx *store.Txn) error {
				tx.Delete(r.Key)
				return nil
			})
		})
	}
	if err := group.Wait(); err != nil {
		return err
	}
	if len(due) == sweepBatch {
		l.RunAgain(0)
	}
	return nil
}

// visit tells one job how its predecessor stands and that time has passed.
func (s *sweeper) visit(ctx context.Context, id string) error {
	record, err := readState(ctx, s.store, id)
	if err != nil {
		return err
	}
	predecessor, err := readPredecessor(ctx, s.store, record)
	if err != nil {
		return err
	}
	var prospect fleet.Prospect
	if record.GetAwaitedEnrolment() != nil {
		prospect, err = s.tokens.Prospect(ctx, serverOf(record))
		if err != nil {
			return err
		}
	}
	return s.queues.update(ctx, serverOf(record), func(ctx context.Context, t *txn) error {
		e, err := t.loadAndReconcile(ctx, id)
		if e == nil {
			return err
		}
		if err := t.countGaps(ctx, e); err != nil {
			return err
		}
		if predecessor != nil {
			t.apply(e, audit.ByGateway, *predecessor)
		}
		t.applyProspect(e, prospect)
		a := t.agent.GetAgent()
		present := a.GetState() == apiv1.AgentState_AGENT_STATE_ONLINE ||
			a.GetState() == apiv1.AgentState_AGENT_STATE_DEGRADED
		t.apply(e, audit.ByGateway, lifecycle.Timer{
			Connected: a.GetConnected(), Gone: !present, External: fleet.IsExternal(a), CmdID: uuid.NewString(),
		})
		if outdated(record) || e.GetDue() <= t.now.UnixNano() || scheduledTooLate(t.rules, e.Job, t.now) {
			e.changed = true // so that the job is scheduled and stored again
		}
		if a == nil || a.GetState() == apiv1.AgentState_AGENT_STATE_REVOKED {
			t.lanes.takeStops() // nobody is left to tell, and they would keep the server's Queue record for ever
		}
		if jobs.Ended(e.state()) {
			return t.applyRetention(ctx, e)
		}
		return nil
	})
}

// applyRetention deletes an ended job's output, and later the job, as their retentions pass.
func (t *txn) applyRetention(ctx context.Context, e *entry) error {
	age := t.now.Sub(e.GetJob().GetFinishedAt().AsTime())
	output, whole := t.rules.Retention(e.Job)
	if e.GetOutputChunks() > 0 && age >= output {
		chunks, err := t.scan(ctx, store.Range{Prefix: outputPrefix(e.id), Limit: paging.PageSize})
		if err != nil {
			return err
		}
		for _, chunk := range chunks {
			t.tx.Delete(chunk.Key)
		}
		e.OutputExpired = true
		e.changed = true
		if len(chunks) < paging.PageSize {
			e.OutputChunks = 0
		}
	}
	if e.GetOutputChunks() == 0 && age >= whole {
		if t.apply(e, audit.ByGateway, lifecycle.Drop{}).Changed {
			t.tx.AfterCommit(func() { t.observer.droppedUnknown(e.GetJob()) })
		}
		e.deleted = true
		e.changed = false // so that finish does not save it
		for _, key := range slices.Concat(listKeys(e.Job), storedPartKeys(e.Job), []string{jobKey(e.id), dueKey(e.GetDue(), e.id)}) {
			t.tx.Delete(key)
		}
	}
	return nil
}

// ReconcileAgent ends or holds a server's open jobs after its agent was revoked or replaced.
// The sweeper does the same, so nothing is left undone if the caller dies.
func (s *Service) ReconcileAgent(ctx context.Context, server fleet.Server) error {
	return s.sweeper.reconcileAgent(ctx, server)
}

// reconcileAgent reconciles a server's open jobs, and deletes the marker by which package fleet asked for that.
func (s *sweeper) reconcileAgent(ctx context.Context, server fleet.Server) error {
	key := fleet.ReconcilePrefix + server.String()
	marker, err := s.store.Get(ctx, server.Partition(), key)
	if err != nil {
		return err
	}
	if err := s.queues.eachOpen(ctx, server, (*txn).reconcile); err != nil {
		return err
	}
	err = s.store.Commit(ctx, store.Commit{
		ID: store.NewVersion(), Partition: server.Partition(),
		Checks: []store.Check{{Key: key, Version: marker[0].Version}}, Writes: []store.Write{{Key: key, Delete: true}},
	})
	if errors.Is(err, store.ErrConflict) {
		return nil // another caller has deleted the marker, or a newer one must stay for the sweeper
	}
	return err
}

// MarkRestored prepares a store that was restored from a backup. No server gets a job until its
// agent's journal has been asked about the jobs that were waiting. With hold, the jobs that never
// ran then wait for an operator. MarkRestored returns the number of jobs that it marked.
func (s *Service) MarkRestored(ctx context.Context, backupAt time.Time, hold bool) (int, error) {
	marked := map[string]bool{}
	mark := func(t *txn, e *entry) {
		t.reconcile(e)
		restore := lifecycle.Restore{BackupAt: backupAt, StartTimeout: DefaultExpiry, Hold: hold}
		if t.apply(e, audit.ByGateway, restore).Changed {
			marked[e.id] = true
		}
	}
	for p := range store.Partition(store.Partitions) {
		for stored, err := range byServer(store.All(ctx, s.Store, p, store.Range{Prefix: queuePrefix, Limit: paging.PageSize})) {
			if err != nil {
				return 0, err
			}
			if err := s.queues.eachOpen(ctx, stored.server, mark); err != nil {
				return 0, err
			}
		}
	}
	return len(marked), nil
}
