package rekey

import (
	"context"
	"errors"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	"github.com/yakgate/yakgate/internal/store/recordv1"
)

// progressKey is the key of a partition's recordv1.RekeyProgress. It names the partition, so that the record cannot be
// copied to another one.
func progressKey(p store.Partition) string { return "rotation/progress/" + store.Number(uint64(p)) }

// Outcome is the result of a Step.
type Outcome struct {
	// Done says that the partition has no record under the old keys.
	Done bool
	// Wait is how long it is until another Step can make progress.
	Wait time.Duration
}

// Step does the next part of moving a partition to the keys of a generation, in a store that is in use. Every gateway
// must be writing under those keys already. The progress is in the store, so any gateway can take the next Step.
//
// The partition is read in passes. It is done after a pass that began at least RekeySettle after the first, and found
// nothing to move.
func (m *Mover) Step(ctx context.Context, p store.Partition, generation uint64) (o Outcome, err error) {
	err = store.Update(ctx, m.Store, p, func(tx *store.Txn) error {
		stored, err := m.progress(ctx, tx, p, generation)
		o = Outcome{Done: stored.GetDone()}
		if err != nil || o.Done {
			return err
		}
		next := proto.CloneOf(stored)
		switch {
		case stored.GetStartedAt() == nil:
			next.StartedAt = timestamppb.Now()
		case len(stored.GetAfter()) == 0:
			o.Wait = max(RekeySettle-time.Since(stored.GetStartedAt().AsTime()), 0)
			if o.Wait > 0 {
				return nil
			}
			next.Clean = true
		}
		stale, after, err := m.findStale(ctx, p, string(stored.GetAfter()))
		if err != nil {
			return err
		}
		next.After = []byte(after)
		next.Clean = next.GetClean() && len(stale) == 0
		next.Done = next.GetClean() && after == ""
		o.Done = next.GetDone()
		if err := m.move(ctx, tx, p, stale); err != nil {
			return err
		}
		return macrecord.Save(m.Keys, tx, progressKey(p), next)
	})
	return o, err
}

// progress reads how far a partition has been moved to a generation. Only a record under the active store secret
// counts, so that the holder of the old one cannot end the work early.
func (m *Mover) progress(
	ctx context.Context, tx *store.Txn, p store.Partition, generation uint64,
) (*recordv1.RekeyProgress, error) {
	key, stored := progressKey(p), new(recordv1.RekeyProgress)
	value, _, err := tx.Get(ctx, key)
	if err != nil {
		return nil, err
	}
	current := macrecord.Decode(m.Keys, key, value, stored) == nil && macrecord.Rekey(m.Keys, key, value) == nil
	if !current || stored.GetGeneration() != generation {
		return &recordv1.RekeyProgress{Generation: generation}, nil
	}
	return stored, nil
}

// Count returns how many records of a partition are under the old keys. If ctx reaches its deadline, Count returns how
// many it has found so far.
func (m *Mover) Count(ctx context.Context, p store.Partition, generation uint64) (n int, err error) {
	var stored *recordv1.RekeyProgress
	err = store.Update(ctx, m.Store, p, func(tx *store.Txn) (err error) {
		stored, err = m.progress(ctx, tx, p, generation)
		return err
	})
	// The count starts where the current pass is, because the records before that have moved.
	for after := string(stored.GetAfter()); err == nil && ctx.Err() == nil && !stored.GetDone(); {
		var stale []string
		stale, after, err = m.findStale(ctx, p, after)
		n += len(stale)
		if after == "" {
			break
		}
	}
	if errors.Is(ctx.Err(), context.DeadlineExceeded) {
		return n, nil
	}
	return n, err
}
