package store_test

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/yakgate/yakgate/internal/store"
)

// distant is one gateway's handle of a shared store, which is a round trip away.
type distant struct {
	store.Store
	roundTrip time.Duration
}

func (distant) Shared() bool { return true }

func (d distant) Get(ctx context.Context, p store.Partition, keys ...string) ([]store.Record, error) {
	time.Sleep(d.roundTrip / 2)
	defer time.Sleep(d.roundTrip / 2)
	return d.Store.Get(ctx, p, keys...)
}

func (d distant) Scan(ctx context.Context, p store.Partition, r store.Range) ([]store.Record, error) {
	time.Sleep(d.roundTrip / 2)
	defer time.Sleep(d.roundTrip / 2)
	return d.Store.Scan(ctx, p, r)
}

func (d distant) Commit(ctx context.Context, c store.Commit) error {
	time.Sleep(d.roundTrip / 2)
	defer time.Sleep(d.roundTrip / 2)
	return d.Store.Commit(ctx, c)
}

func increment(ctx context.Context, keys ...string) func(*store.Txn) error {
	return func(tx *store.Txn) error {
		for _, key := range keys {
			var n wrapperspb.Int64Value
			if _, err := tx.Load(ctx, key, &n); err != nil {
				return err
			}
			tx.Save(key, wrapperspb.Int64(n.GetValue()+1))
		}
		return nil
	}
}

// keepBusy rewrites records in every round trip, until stop is called. stop returns the number of commits.
func keepBusy(t *testing.T, s store.Store, keys ...string) (stop func() int64) {
	var stopped atomic.Bool
	var writer sync.WaitGroup
	var commits int64
	writer.Go(func() {
		for cache := (store.Cache{}); !stopped.Load(); commits++ {
			if err := cache.Update(t.Context(), distant{s, 2 * time.Millisecond}, 0, increment(t.Context(), keys...)); err != nil {
				t.Error(err)
				return
			}
		}
	})
	return func() int64 {
		stopped.Store(true)
		writer.Wait()
		return commits
	}
}

func wantNoLock(t *testing.T, s store.Store) {
	t.Helper()
	left, err := s.Scan(t.Context(), 0, store.Range{Prefix: "lock/", Limit: 10})
	if must(t, err); len(left) > 0 {
		t.Errorf("%s is left", keysOf(left))
	}
}

func TestAFarGatewayGetsItsTurnAtRecordsThatNearOnesKeepBusy(t *testing.T) {
	if testing.Short() {
		t.Skip("takes seconds")
	}
	synctest.Test(t, func(t *testing.T) {
		const updates, roundTrip = 5, 25 * time.Millisecond
		s := open(t)
		stopA, stopB := keepBusy(t, s, "a"), keepBusy(t, s, "b")
		began := time.Now()
		for range updates {
			if err := store.Update(t.Context(), distant{s, roundTrip}, 0, increment(t.Context(), "b", "a")); err != nil {
				t.Error(err)
			}
		}
		took := time.Since(began)
		stopB()
		want := stopA() + updates
		var n wrapperspb.Int64Value
		_, err := store.Load(t.Context(), s, 0, "a", &n)
		if must(t, err); n.GetValue() != want || took > updates*12*roundTrip {
			t.Errorf("counted %d of %d, in %s", n.GetValue(), want, took)
		}
		wantNoLock(t, s)
	})
}

func TestAnUpdateThatFailsReleasesItsLocks(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, refusal := open(t), errors.New("no")
		defer keepBusy(t, s, "a")()
		tries := 0
		err := store.Update(t.Context(), distant{s, 10 * time.Millisecond}, 0, func(tx *store.Txn) error {
			if tries++; tries > 2 {
				return refusal
			}
			return increment(t.Context(), "a")(tx)
		})
		if !errors.Is(err, refusal) {
			t.Errorf("got %v", err)
		}
		wantNoLock(t, s)
	})
}

func TestTheLockOfADeadGatewayIsBrokenAndHoldsUpNoOtherRecord(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := distant{open(t), time.Millisecond}
		put(t, s, 0, "", "lock/a")
		began := time.Now()
		must(t, store.Update(t.Context(), s, 0, increment(t.Context(), "b")))
		other := time.Since(began)
		must(t, store.Update(t.Context(), s, 0, increment(t.Context(), "a")))
		if took := time.Since(began); other > 2*time.Millisecond || took < store.LockTimeout || took > store.LockTimeout*11/10 {
			t.Errorf("another record took %s, and the locked one %s", other, took)
		}
		wantNoLock(t, s)
	})
}
