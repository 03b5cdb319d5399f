package engine

import (
	"context"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/cluster"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
)

const (
	// backfillInterval is how often a partition that has no backfillDoneKey is searched.
	backfillInterval = time.Hour
	// backfillPage is how many jobs one round reads. A job's record can be as large as its args.
	backfillPage = 32
	// backfillPause separates the rounds of one search, which leaves the store to other work.
	backfillPause = 50 * time.Millisecond
)

// backfill finds the unknown jobs that v0.1.0 stored. They are not in the sweeper's index, so
// nothing else would ever drop them.
type backfill struct {
	sweeper *sweeper
	// after is the last key that each partition's search has read. It is empty before the first round.
	after [store.Partitions]string
}

// round reads the next page of a partition's jobs, and has the sweeper visit those with no due time.
func (b *backfill) round(ctx context.Context, l *cluster.Lease) error {
	db, p := b.sweeper.store, l.Partition
	done, err := db.Get(ctx, p, backfillDoneKey)
	if err != nil || done[0].Version != 0 {
		return err
	}
	page, err := db.Scan(ctx, p, store.Range{Prefix: jobPrefix, After: b.after[p], Limit: backfillPage})
	if err != nil {
		return err
	}
	for _, stored := range page {
		record := new(recordv1.Job)
		if store.Decode(stored, record) != nil || record.GetDue() != 0 {
			continue // the doctor reports a record that cannot be decoded
		}
		if err := b.sweeper.visit(ctx, record.GetJob().GetId()); err != nil && !fault.Is(err, fault.NotFound) {
			return err
		}
	}
	switch {
	case len(page) == backfillPage:
		b.after[p] = page[len(page)-1].Key
		l.RunAgain(backfillPause)
		return nil
	case b.after[p] == "":
		return nil // a search of one page costs less than a commit
	}
	return store.Update(ctx, db, p, func(tx *store.Txn) error {
		tx.Put(backfillDoneKey, nil)
		return nil
	})
}
