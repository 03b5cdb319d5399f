package gateway

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"

	"github.com/yakgate/yakgate/gateway/internal/backup"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/boltstore"
	"github.com/yakgate/yakgate/internal/store/redisstore"
	"github.com/yakgate/yakgate/signing"
)

// ownerKey holds the pin of the root whose credentials the store was made with.
const ownerKey = "meta/owner"

func (c *Config) storeFile() string { return filepath.Join(c.DataDir, "store.db") }

// movedStoreFile is what Migrate leaves of the embedded store.
func (c *Config) movedStoreFile() string { return c.storeFile() + ".moved" }

func (c *Config) openStore(ctx context.Context) (store.Store, error) {
	if c.Store == "" {
		if _, err := os.Stat(c.movedStoreFile()); err == nil {
			return nil, fault.New(fault.WrongState,
				"this folder's store has moved to Redis, so name that with --store; to have an embedded store here again, first remove %s", c.movedStoreFile())
		}
		return boltstore.Open(c.storeFile())
	}
	durability, err := redisstore.ParseDurability(c.StoreDurability)
	if err != nil {
		return nil, err
	}
	return redisstore.Open(ctx, redisstore.Options{
		URL: c.Store, Durability: durability, CAFile: c.StoreCAFile, CertFile: c.StoreCertFile, KeyFile: c.StoreKeyFile, Logger: c.Logger,
	})
}

// NewWithRetry is New, tried again for a while if Redis does not answer.
func NewWithRetry(ctx context.Context, c Config) (*Server, error) {
	if err := c.check(); err != nil {
		return nil, err
	}
	for began := time.Now(); ; {
		s, err := New(ctx, c)
		if err == nil || fault.From(err).Details[redisstore.Unreachable] == "" || time.Since(began) > storeAtStart {
			return s, err
		}
		c.Logger.Warn("waiting for Redis", "error", err)
		select {
		case <-ctx.Done():
			return nil, err
		case <-time.After(time.Second):
		}
	}
}

var errOtherCredentials = fault.New(fault.Conflict,
	"the store belongs to other credentials; copy the first gateway's credentials/ folder into this data folder, or give this gateway a store of its own")

// checkOwner refuses a store that is not this installation's to serve, and reports
// whether it has an owner yet. With no pin, any owner is another.
func checkOwner(ctx context.Context, s store.Store, pin *signing.Pin) (owned bool, err error) {
	records, err := s.Get(ctx, store.System, ownerKey)
	if err != nil {
		return false, err
	}
	owned = records[0].Version != 0
	if owned && (pin == nil || string(records[0].Value) != string(pin[:])) {
		return true, errOtherCredentials
	}
	return owned, backup.CheckFinished(ctx, s)
}

// own marks a new store as this installation's, and reports whether it was new.
func own(ctx context.Context, s store.Store, pin signing.Pin) (fresh bool, err error) {
	if owned, err := checkOwner(ctx, s, &pin); owned || err != nil {
		return false, err
	}
	err = s.Commit(ctx, store.Commit{
		ID: store.NewVersion(), Partition: store.System,
		Checks: []store.Check{{Key: ownerKey}}, Writes: []store.Write{{Key: ownerKey, Value: pin[:]}},
	})
	if errors.Is(err, store.ErrConflict) { // another gateway started at the same moment
		_, err = checkOwner(ctx, s, &pin)
	}
	return true, err
}

// timedStore measures the calls on the path of a job.
type timedStore struct {
	store.Store
	seconds           metric.Float64Histogram
	get, scan, commit metric.MeasurementOption
}

func newTimedStore(s store.Store, meter metric.Meter) (store.Store, error) {
	seconds, err := meter.Float64Histogram("yakgate.store.call", metric.WithUnit("s"), metric.WithDescription("Time that the store takes, by kind of call."),
		metric.WithExplicitBucketBoundaries(.0001, .0005, .001, .005, .025, .1, .5, 2.5))
	kind := func(name string) metric.MeasurementOption {
		return metric.WithAttributeSet(attribute.NewSet(attribute.String("call", name)))
	}
	return &timedStore{s, seconds, kind("get"), kind("scan"), kind("commit")}, err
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
