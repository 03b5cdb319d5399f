// Package batch runs one command on many servers, in the waves that package waves plans.
//
// A batch's targets never change. A wave is committed before its jobs are
// enqueued, and each job's key is fixed beforehand, so any gateway can repeat any
// step, and two at once start nothing that one would not. Every target is in
// exactly one of the batch's counts.
//
// This package is not a public API, and carries no promise.
package batch

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/cluster"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/jobs/engine"
	"github.com/yakgate/yakgate/signing/keyring"
)

const (
	// DefaultExpiry is how long a target's job may wait to start.
	DefaultExpiry = 10 * time.Minute
	// MetadataKey holds the batch's ID in the metadata of each of its jobs.
	MetadataKey = "batch"

	// pollInterval is how late a deadline, a lost hint about an open batch or a
	// change of a partition's owner may be noticed.
	pollInterval = time.Second
	// sweepInterval is the same for a new batch's lost hint, and for retention.
	sweepInterval = 15 * time.Second
)

// Config is what a Service needs. Only Logger is optional.
type Config struct {
	Store   store.Store
	Keys    *keyring.Keyring
	Fleet   *fleet.Directory
	Cluster *cluster.Cluster
	Jobs    *engine.Service
	Access  *access.Service
	Logger  *slog.Logger
}

// Service is safe for concurrent use.
type Service struct{ Config }

// New returns a Service. Batches advance only while some gateway's Run runs.
func New(c Config) *Service {
	if c.Cluster == nil {
		c.Cluster = cluster.New(cluster.Config{Store: c.Store})
	}
	if c.Logger == nil {
		c.Logger = slog.New(slog.DiscardHandler)
	}
	return &Service{c}
}

// Run drives the batches of the partitions that this gateway owns, and drops
// those past their retention, until ctx ends.
func (s *Service) Run(ctx context.Context) error {
	var wg sync.WaitGroup
	for p := range store.Partition(store.Partitions) {
		wg.Go(func() { s.tend(ctx, p) })
	}
	wg.Wait()
	return nil
}

// bell wakes one goroutine. Rings that it has not heard yet count as one.
type bell chan struct{}

func newBell() bell { return make(bell, 1) }

func (b bell) ring(store.Wake) {
	select {
	case b <- struct{}{}:
	default:
	}
}

// tend keeps one driver going for each open batch of a partition.
func (s *Service) tend(ctx context.Context, p store.Partition) {
	var drivers sync.WaitGroup
	defer drivers.Wait()
	created, finished, driven := newBell(), make(chan ref), map[ref]bool{}
	defer s.Store.Subscribe(p, createdTopic, created.ring)()
	poll := time.NewTicker(pollInterval)
	defer poll.Stop()

	var swept time.Time
	for {
		if !s.Cluster.Owns(p) {
			swept = time.Time{}
		} else if time.Since(swept) >= sweepInterval {
			open, err := s.open(ctx, p)
			for _, at := range open {
				if !driven[at] {
					driven[at] = true
					drivers.Go(func() {
						s.drive(ctx, at)
						select {
						case finished <- at:
						case <-ctx.Done():
						}
					})
				}
			}
			if err == nil {
				swept, err = time.Now(), s.dropOld(ctx, p, time.Now())
			}
			if err != nil && ctx.Err() == nil {
				s.Logger.Warn("cannot sweep batches; trying again", "partition", p, "error", err)
			}
		}
		select {
		case <-ctx.Done():
			return
		case at := <-finished:
			delete(driven, at)
		case <-created:
			swept = time.Time{}
		case <-poll.C:
		}
	}
}

func (s *Service) open(ctx context.Context, p store.Partition) ([]ref, error) {
	var open []ref
	for entry, err := range store.All(ctx, s.Store, p, store.Range{Prefix: openPrefix, Limit: paging.PageSize}) {
		if err != nil {
			return nil, err
		}
		open = append(open, refOfKey(entry.Key))
	}
	return open, nil
}

// dropOld deletes the batches that ended longer ago than jobs are kept.
func (s *Service) dropOld(ctx context.Context, p store.Partition, now time.Time) error {
	old := store.Range{Prefix: endedPrefix, Before: endedPrefix + timeKey(now.Add(-s.Jobs.JobRetention)), Limit: paging.DefaultPageSize}
	for entry, err := range store.All(ctx, s.Store, p, old) {
		if err != nil {
			return err
		}
		at := refOfKey(entry.Key)
		err = store.Update(ctx, s.Store, p, func(tx *store.Txn) error {
			// If another gateway has dropped it, the ID may be a new batch's by now.
			if _, found, err := tx.Get(ctx, entry.Key); !found {
				return err
			}
			tx.Delete(entry.Key)
			h, err := s.loadIn(ctx, tx, at)
			if isLost(err) {
				s.Logger.Warn("an ended batch cannot be read, so its records stay", "batch_id", at.id, "error", err)
				return nil
			} else if err != nil {
				return err
			}
			for position := range h.plan().Total {
				tx.Delete(at.targetKey(position))
			}
			for _, key := range []string{at.key(), at.requestKey(), h.listKey()} {
				tx.Delete(key)
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}
