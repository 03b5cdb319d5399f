package batch

import (
	"context"
	"errors"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/cluster"
	"github.com/yakgate/yakgate/internal/store"
)

// cleanUp deletes the chains that ended longer ago than jobs are kept, and the targets of batches whose
// creation failed. One commit marks a set of targets as discarded, and later commits delete it in chunks.
func (s *Service) cleanUp(ctx context.Context, l *cluster.Lease) error {
	ctx = store.WithReserve(ctx) // Marking targets as discarded is the first step of making room.
	linkErr := s.linkOldChainsOnce(ctx, l.Partition)
	now := time.Now()
	ended := store.Range{Prefix: endedPrefix, Before: endedPrefix + timeKey(now.Add(-s.Jobs.JobRetention))}
	staged := store.Range{Prefix: stagedPrefix, Before: stagedPrefix + timeKey(now.Add(-StagingTimeout))}
	return errors.Join(
		linkErr,
		s.eachKey(ctx, l.Partition, ended, s.discardEnded),
		s.eachKey(ctx, l.Partition, staged, s.discardStaged),
		s.eachKey(ctx, l.Partition, store.Range{Prefix: discardedPrefix}, s.deleteDiscarded),
	)
}

// linkOldChainsOnce links a partition's old batches in the first round that can. No gateway stores another.
func (s *Service) linkOldChainsOnce(ctx context.Context, p store.Partition) error {
	if s.oldChainsLinked[p].Load() {
		return nil
	}
	err := s.linkOldChains(ctx, p, batchPrefix)
	s.oldChainsLinked[p].Store(err == nil)
	return err
}

func (s *Service) eachKey(
	ctx context.Context, p store.Partition, r store.Range, visit func(ctx context.Context, key string) error,
) error {
	r.Limit = paging.DefaultPageSize
	for entry, err := range store.All(ctx, s.Store, p, r) {
		if err == nil {
			err = visit(ctx, entry.Key)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// discardEnded deletes the chain of the batch that has an entry among the ended batches, and discards the
// chain's targets. If the chain ended later than that batch did, it moves the entry to that time instead.
func (s *Service) discardEnded(ctx context.Context, entry string) error {
	at := refOfKey(entry)
	return store.Update(ctx, s.Store, at.partition(), func(tx *store.Txn) error {
		// If another gateway has deleted the batch, a new batch may have its ID by now.
		if _, found, err := tx.Get(ctx, entry); !found {
			return err
		}
		tx.Delete(entry)
		h, err := s.loadIn(ctx, tx, at)
		switch {
		case fault.Is(err, fault.NotFound): // It was deleted with its chain.
			return nil
		case isLost(err):
			s.Logger.Warn("an ended batch cannot be read, so its records stay", "batch_id", at.id, "error", err)
			return nil
		case err != nil:
			return err
		}
		c, _, err := chainOf(h, func(other ref) (header, error) { return s.loadIn(ctx, tx, other) })
		if err != nil {
			return err
		}
		if later := at.endedKey(c.endedAt(time.Now())); later > entry {
			tx.Put(later, nil)
			return nil
		}
		for _, h := range c {
			for _, key := range []string{h.key(), h.requestKey(), h.listKey()} {
				tx.Delete(key)
			}
			tx.Put(h.targetSet().discardedKey(), nil)
		}
		return nil
	})
}

// discardStaged discards the staged targets that a marker names. It does nothing if the marker is gone,
// because the targets may then be those of a batch.
func (s *Service) discardStaged(ctx context.Context, marker string) error {
	set := targetSetOfKey(marker)
	return store.Update(store.WithReserve(ctx), s.Store, set.batch.partition(), func(tx *store.Txn) error {
		if _, found, err := tx.Get(ctx, marker); !found {
			return err
		}
		tx.Delete(marker)
		tx.Put(set.discardedKey(), nil)
		return nil
	})
}

// deleteDiscarded deletes a discarded set of targets, and then the entry that says that the set is discarded.
func (s *Service) deleteDiscarded(ctx context.Context, entry string) error {
	set := targetSetOfKey(entry)
	// Each scan starts at the beginning, because a failover may have undone an earlier delete.
	rest := store.Range{Prefix: set.prefix(), Limit: s.chunk}
	for {
		targets, err := s.Store.Scan(ctx, set.batch.partition(), rest)
		if err != nil {
			return err
		}
		last := len(targets) < rest.Limit
		err = store.Update(ctx, s.Store, set.batch.partition(), func(tx *store.Txn) error {
			for _, t := range targets {
				tx.Delete(t.Key)
			}
			if last {
				tx.Delete(entry)
			}
			return nil
		})
		if err != nil || last {
			return err
		}
	}
}
