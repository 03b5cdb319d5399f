package gateway

import (
	"context"
	"errors"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"

	"github.com/yakgate/yakgate/internal/store"
)

// timedStore measures the calls on the path of a job, and whether the store is full.
type timedStore struct {
	store.Store
	seconds           metric.Float64Histogram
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
	kind := func(name string) metric.MeasurementOption {
		return metric.WithAttributeSet(attribute.NewSet(attribute.String("call", name)))
	}
	return &timedStore{s, seconds, kind("get"), kind("scan"), kind("commit")}, errors.Join(err, fullErr)
}

func (t *timedStore) since(ctx context.Context, start time.Time, kind metric.MeasurementOption) {
	t.seconds.Record(ctx, time.Since(start).Seconds(), kind)
}

func (t *timedStore) Get(ctx context.Context, p store.Partition, keys ...string) ([]store.Record, error) {
	defer t.since(ctx, time.Now(), t.get)
	return t.Store.Get(ctx, p, keys...)
}

func (t *timedStore) Scan(ctx context.Context, p store.Partition, r store.Range) ([]store.Record, error) {
	defer t.since(ctx, time.Now(), t.scan)
	return t.Store.Scan(ctx, p, r)
}

func (t *timedStore) Commit(ctx context.Context, c store.Commit) error {
	defer t.since(ctx, time.Now(), t.commit)
	return t.Store.Commit(ctx, c)
}
