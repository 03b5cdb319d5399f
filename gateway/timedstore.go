package gateway

import (
	"context"
	"errors"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"

	"github.com/yakgate/yakgate/internal/store"
)

// timedStore measures the calls on the path of a job, the commits that conflict, and whether the store is full.
type timedStore struct {
	store.Store
	seconds           metric.Float64Histogram
	conflicts         metric.Int64Counter
	get, scan, commit metric.MeasurementOption
}

func newTimedStore(s store.Store, meter metric.Meter) (store.Store, error) {
	seconds, err := meter.Float64Histogram("yakgate.store.call", metric.WithUnit("s"), metric.WithDescription("Time that the store takes, by kind of call."),
		metric.WithExplicitBucketBoundaries(.0001, .0005, .001, .005, .025, .1, .5, 2.5))
	_, fullErr := meter.Int64ObservableGauge("yakgate.store.full",
		metric.WithDescription("1 while the store has no room for new work."),
		metric.WithInt64Callback(func(_ context.Context, o metric.Int64Observer) error {
			var full int64
			if s.Full() != nil {
				full = 1
			}
			o.Observe(full)
			return nil
		}))
	conflicts, conflictsErr := meter.Int64Counter("yakgate.store.conflicts",
		metric.WithDescription("Commits that were refused because a record had changed since it was read."))
	if err := errors.Join(err, fullErr, conflictsErr); err != nil {
		return nil, err
	}
	conflicts.Add(context.Background(), 0) // Prometheus sees no increase in a series that starts at 1.
	kind := func(name string) metric.MeasurementOption {
		return metric.WithAttributeSet(attribute.NewSet(attribute.String("call", name)))
	}
	return &timedStore{s, seconds, conflicts, kind("get"), kind("scan"), kind("commit")}, nil
}

func (t *timedStore) since(ctx context.Context, start time.Time, kind metric.MeasurementOption) {
	t.seconds.Record(ctx, time.Since(start).Seconds(), kind)
}

func (t *timedStore) Get(ctx context.Context, p store.Partition, keys ...string) ([]store.Record, error) {
	defer t.since(ctx, time.Now(), t.get)
	return t.Store.Get(ctx, p, keys...)
}

func (t *timedStore) GetSome(ctx context.Context, p store.Partition, bytes int, keys ...string) ([]store.Record, error) {
	defer t.since(ctx, time.Now(), t.get)
	return t.Store.GetSome(ctx, p, bytes, keys...)
}

func (t *timedStore) Scan(ctx context.Context, p store.Partition, r store.Range) ([]store.Record, error) {
	defer t.since(ctx, time.Now(), t.scan)
	return t.Store.Scan(ctx, p, r)
}

func (t *timedStore) Commit(ctx context.Context, c store.Commit) error {
	defer t.since(ctx, time.Now(), t.commit)
	err := t.Store.Commit(ctx, c)
	if errors.Is(err, store.ErrConflict) {
		t.conflicts.Add(ctx, 1)
	}
	return err
}
