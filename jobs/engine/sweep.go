package engine

import (
	"context"
	"errors"
	"time"

	"github.com/google/uuid"
	"golang.org/x/sync/errgroup"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

const (
	// sweepBatch is how many due jobs a partition gets before the next has its turn.
	sweepBatch = 256
	// parallelVisits lets the sweeper's commits share the store's syncs.
	parallelVisits = 32
)

// sweepLoop acts on timeouts, expiry and retention, in the partitions that this
// gateway owns.
func (s *Service) sweepLoop(ctx context.Context) {
	ticker := time.NewTicker(min(s.Heartbeat, time.Second))
	defer ticker.Stop()
	for ctx.Err() == nil {
		more := false
		for p := range store.Partition(store.Partitions) {
			if !s.Cluster.Owns(p) {
				continue
			}
			full, err := s.sweep(ctx, p)
			if err != nil && !fault.IsRetryable(err) && !errors.Is(err, context.Canceled) {
				s.Logger.Error("sweeping jobs failed", "partition", p, "error", err)
			}
			more = more || full && err == nil
		}
		if !more {
			select {
			case <-ctx.Done():
			case <-ticker.C:
			}
		}
	}
}

func (s *Service) sweep(ctx context.Context, p store.Partition) (full bool, err error) {
	reviews, err := s.Store.Scan(ctx, p, store.Range{Prefix: fleet.ReconcilePrefix, Limit: sweepBatch})
	if err != nil {
		return false, err
	}
	due, err := s.Store.Scan(ctx, p, store.Range{Prefix: duePrefix, Before: dueKey(time.Now().UnixNano(), ""), Limit: sweepBatch})
	if err != nil {
		return false, err
	}
	var group errgroup.Group
	group.SetLimit(parallelVisits)
	for _, r := range reviews {
		group.Go(func() error { return s.ReconcileAgent(ctx, fleet.ServerOfKey(r.Key)) })
	}
	for _, r := range due {
		group.Go(func() error {
			_, id := splitIndexKey(r.Key)
			err := s.visit(ctx, id)
			if fault.Is(err, fault.NotFound) { // somebody removed the job and left this
				err = store.Update(ctx, s.Store, p, func(tx *store.Txn) error { tx.Delete(r.Key); return nil })
			}
			return err
		})
	}
	return len(due) == sweepBatch, group.Wait()
}

// visit does whatever time, or its predecessor, has brought for one job.
func (s *Service) visit(ctx context.Context, id string) error {
	record, err := s.read(ctx, id)
	if err != nil {
		return err
	}
	tellOfPredecessor, err := s.predecessor(ctx, record)
	if err != nil {
		return err
	}
	return s.update(ctx, serverOf(record), func(ctx context.Context, t *txn) error {
		e := t.load(ctx, id)
		if e == nil {
			return nil
		}
		tellOfPredecessor(t, e)
		a := t.agent.GetAgent()
		t.apply(e, audit.ByGateway, lifecycle.Timer{
			Connected: a.GetConnected(), External: fleet.IsExternal(a), CmdID: uuid.NewString(),
			Gone: a.GetState() != apiv1.AgentState_AGENT_STATE_ONLINE && a.GetState() != apiv1.AgentState_AGENT_STATE_DEGRADED,
		})
		if e.GetDue() != 0 && e.GetDue() <= t.now.UnixNano() {
			e.changed = true // so that it is scheduled anew
		}
		if lifecycle.Settled(e.state()) {
			t.retire(ctx, e)
		}
		return nil
	})
}

// retire drops an ended job's output, and later the job, as their retentions pass.
func (t *txn) retire(ctx context.Context, e *entry) {
	age := t.now.Sub(e.GetJob().GetFinishedAt().AsTime())
	output, whole := t.rules.Retention(e.Job)
	if e.GetOutputChunks() > 0 && age >= output {
		chunks, err := t.tx.Scan(ctx, store.Range{Prefix: outputPrefix(e.id), Limit: paging.PageSize})
		if err != nil {
			t.broken = err
			return
		}
		for _, chunk := range chunks {
			t.tx.Delete(chunk.Key)
		}
		if e.changed, e.OutputExpired = true, true; len(chunks) < paging.PageSize {
			e.OutputChunks = 0
		}
	}
	if e.GetOutputChunks() == 0 && age >= whole {
		e.changed, e.deleted = false, true
		for _, key := range append(listKeys(e.Job), jobKey(e.id), dueKey(e.GetDue(), e.id)) {
			t.tx.Delete(key)
		}
		if e.GetJob().GetOwner() != nil {
			t.tx.Delete(outboxKey(e.GetJob()))
		}
	}
}

// ReconcileAgent settles or holds a server's open jobs after its agent was revoked or
// replaced. The sweeper does it too, so a caller that dies leaves nothing undone.
func (s *Service) ReconcileAgent(ctx context.Context, server fleet.Server) error {
	key := fleet.ReconcilePrefix + server.String()
	marker, err := s.Store.Get(ctx, server.Partition(), key)
	if err != nil {
		return err
	}
	// Loading a job is what tells it.
	if err := s.eachOpen(ctx, server, func(*txn, *entry) {}); err != nil {
		return err
	}
	err = s.Store.Commit(ctx, store.Commit{
		ID: store.NewVersion(), Partition: server.Partition(),
		Checks: []store.Check{{Key: key, Version: marker[0].Version}}, Writes: []store.Write{{Key: key, Delete: true}},
	})
	if errors.Is(err, store.ErrConflict) {
		return nil // done by another, or asked for again
	}
	return err
}

// eachOpen calls fn for each of a server's open jobs, a few to a commit. It may
// see a job more than once.
func (s *Service) eachOpen(ctx context.Context, server fleet.Server, fn func(*txn, *entry)) error {
	r := store.Range{Prefix: lanesPrefix(server), Limit: jobsPerCommit}
	for {
		waiting, err := s.Store.Scan(ctx, server.Partition(), r)
		if err != nil {
			return err
		}
		var ids []string
		for _, record := range waiting {
			_, id := splitIndexKey(record.Key)
			ids = append(ids, id)
		}
		last := len(waiting) < r.Limit
		if last {
			q := queue{Queue: new(recordv1.Queue)}
			if _, err := store.Load(ctx, s.Store, server.Partition(), queueKey(server), q.Queue); err != nil {
				return err
			}
			for _, attempt := range q.attempts() {
				ids = append(ids, attempt.GetJobId())
			}
		}
		if err := s.each(ctx, server, ids, fn); err != nil || last {
			return err
		}
		r.After = waiting[len(waiting)-1].Key
	}
}

// each calls fn for some of a server's jobs, in as many commits as their size needs.
func (s *Service) each(ctx context.Context, server fleet.Server, ids []string, fn func(*txn, *entry)) error {
	for done := 0; len(ids) > 0; ids = ids[done:] {
		err := s.update(ctx, server, func(ctx context.Context, t *txn) error {
			for done = 0; done < len(ids) && !t.full(); done++ {
				if e := t.load(ctx, ids[done]); e != nil {
					fn(t, e)
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// MarkRestored prepares a store that was restored from a backup: no server gets a job
// until its agent's journal has been asked about those that were waiting. With
// hold, the ones that never ran then wait for an operator. It returns their number.
func (s *Service) MarkRestored(ctx context.Context, backupAt time.Time, hold bool) (int, error) {
	doubted := map[string]bool{}
	event := lifecycle.Restore{BackupAt: backupAt, StartTimeout: DefaultExpiry, Hold: hold}
	for p := range store.Partition(store.Partitions) {
		for queue, err := range store.All(ctx, s.Store, p, store.Range{Prefix: queuePrefix, Limit: paging.PageSize}) {
			if err == nil {
				err = s.eachOpen(ctx, fleet.ServerOfKey(queue.Key), func(t *txn, e *entry) {
					if t.apply(e, audit.ByGateway, event).Changed {
						doubted[e.id] = true
					}
				})
			}
			if err != nil {
				return 0, err
			}
		}
	}
	return len(doubted), nil
}
