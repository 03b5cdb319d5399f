package engine

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/cluster"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs/lifecycle"
)

const (
	// upgradeInterval is how often a partition is checked for its upgradedKey.
	upgradeInterval = time.Hour
	// upgradePage is how many jobs one round reads. An old job's record can be as large as its args.
	upgradePage = 32
	// upgradeVisits is how many of them are rewritten at once. That many of the largest jobs fit one commit.
	upgradeVisits = 8
	// upgradePause separates the rounds of one search, which leaves the store to other work.
	upgradePause = 50 * time.Millisecond
)

// upgrade rewrites the jobs that v0.1.0 stored, in the background. Such a job is read correctly as it is,
// and any commit that changes it also upgrades it. So the search can stop at any point, and begin again.
type upgrade struct {
	sweeper *sweeper
	// after is the last key that each partition's search has read. It is empty before the first round.
	after [store.Partitions]string
	// done caches that every partition has its upgradedKey.
	done atomic.Bool
}

// outdated reports whether a job that was just decoded lacks an index entry, holds a large part, or
// has an answer that was never compared with its verdict.
func outdated(record *recordv1.Job) bool {
	return record.GetDue() == 0 || record.GetStateFacet() != wantedStateFacet(record) || hasLargeInlinePart(record) ||
		lifecycle.HasUncomparedAnswer(record) || lifecycle.GapsUncounted(record)
}

// upgradeCopy makes a reader's own copy of a job show a contradiction that its upgrade has yet to store.
func upgradeCopy(record *recordv1.Job) {
	if lifecycle.HasUncomparedAnswer(record) {
		lifecycle.Rules{}.Apply(record, lifecycle.CompareOldAnswer{}, time.Now())
	}
}

// round reads the next page of a partition's jobs, and has the sweeper visit those that are outdated.
func (u *upgrade) round(ctx context.Context, l *cluster.Lease) error {
	db, p := u.sweeper.store, l.Partition
	done, err := db.Get(ctx, p, upgradedKey)
	if err != nil || done[0].Version != 0 {
		return err
	}
	rest := store.Range{Prefix: jobPrefix, After: u.after[p], Limit: upgradePage, Bytes: store.ReadBytes}
	page, err := db.Scan(ctx, p, rest)
	if err != nil {
		return err
	}
	var visits errgroup.Group
	visits.SetLimit(upgradeVisits)
	for _, stored := range page {
		record := new(recordv1.Job)
		if store.Decode(stored, record) != nil || !outdated(record) {
			continue // the doctor reports a record that cannot be decoded
		}
		visits.Go(func() error {
			if err := u.sweeper.visit(ctx, record.GetJob().GetId()); !fault.Is(err, fault.NotFound) {
				return err
			}
			return nil
		})
	}
	if err := visits.Wait(); err != nil {
		return err
	}
	if !rest.Ended(page) {
		u.after[p] = page[len(page)-1].Key
		l.RunAgain(upgradePause)
		return nil
	}
	return store.Update(ctx, db, p, func(tx *store.Txn) error {
		tx.Put(upgradedKey, nil)
		return nil
	})
}

// complete reports whether no job is outdated any more, in any partition.
func (u *upgrade) complete(ctx context.Context) (bool, error) {
	if u.done.Load() {
		return true, nil
	}
	addresses := make([]store.Address, store.Partitions)
	for p := range store.Partition(store.Partitions) {
		addresses[p] = store.Address{Partition: p, Key: upgradedKey}
	}
	marks, err := store.GetAcross(ctx, u.sweeper.store, addresses)
	if err != nil || slices.ContainsFunc(marks, func(r store.Record) bool { return r.Version == 0 }) {
		return false, err
	}
	u.done.Store(true)
	return true, nil
}
