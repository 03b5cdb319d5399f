// Package batch runs one command on many servers, in the waves that package waves plans.
//
// A batch is created whole or not at all, and its targets never change. A target is committed as
// running before its job is enqueued, and each job's idempotency key is fixed beforehand. So any
// gateway can repeat any step, and two gateways at once start nothing that one would not. Every
// target is in exactly one of the batch's counts.
//
// A batch and its retries form a chain. A retry decides from all of the chain, and only one batch of it is
// open at a time.
//
// Targets are stored, started, checked and deleted in chunks. So no commit grows with the batch, and
// neither does the cost of a target.
//
// This package is not a public API, and carries no promise.
package batch

import (
	"context"
	"log/slog"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/cluster"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/jobs/engine"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing/keyring"
)

const (
	// DefaultExpiry is how long a target's job may wait to start.
	DefaultExpiry = 10 * time.Minute
	// MetadataKey holds the batch's ID in the metadata of each of its jobs.
	MetadataKey = "batch"

	// pollInterval is how often a batch reads a chunk of its running targets, in rotation. That finds what no
	// hint announces: a deadline, a server that went offline, a lost hint, and the end of a job that v0.1.0 made.
	pollInterval = time.Second
	// sweepInterval is how late a new batch may be noticed if its hint is lost. Retention is checked as often.
	sweepInterval = 15 * time.Second

	// serviceName is the principal that acts where no API key does.
	serviceName = "batch"
)

// Config is what a Service needs. Logger is optional, and only Run needs Cluster.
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
type Service struct {
	Config
	// chunk is ChunkTargets, except in tests.
	chunk int
	// driverErrors passes the latest failure of a partition's drivers to its next round, which returns it.
	driverErrors [store.Partitions]atomic.Pointer[error]
	// oldChainsLinked says that this process has looked through a partition for the retries that v0.1.0 made.
	oldChainsLinked [store.Partitions]atomic.Bool
}

// New returns a Service. Batches advance only while some gateway's Run runs.
func New(c Config) *Service {
	if c.Logger == nil {
		c.Logger = slog.New(slog.DiscardHandler)
	}
	return &Service{Config: c, chunk: ChunkTargets}
}

// Run drives the batches of the partitions that this gateway owns, and deletes
// those past their retention, until ctx ends.
func (s *Service) Run(ctx context.Context) error {
	group, ctx := errgroup.WithContext(ctx)
	for _, w := range []cluster.Worker{
		{Name: "batches", Interval: sweepInterval, Topics: []string{createdTopic}, Round: s.startDrivers},
		{Name: "batch-outbox", Interval: sweepInterval, Topics: []string{s.outbox().Topic()}, Round: s.forwardJobEnds},
		{Name: "batch-cleanup", Interval: sweepInterval, Round: s.cleanUp},
	} {
		group.Go(func() error { return s.Cluster.RunWorker(ctx, w) })
	}
	return group.Wait()
}

// startDrivers gives each open batch of a partition a driver.
func (s *Service) startDrivers(ctx context.Context, l *cluster.Lease) error {
	open, err := s.open(ctx, l.Partition)
	if err != nil {
		return err
	}
	driverErr := s.driverErrors[l.Partition].Swap(nil)
	for _, at := range open {
		l.Go(ctx, at.path(), func(ctx context.Context) { s.newDriver(at).run(ctx) })
	}
	if driverErr != nil {
		return *driverErr
	}
	return nil
}

func (s *Service) outbox() engine.Outbox {
	return s.Jobs.Outbox(apiv1.JobOwnerKind_JOB_OWNER_KIND_BATCH)
}

// forwardJobEnds tells drivers which of their jobs have ended. An outbox entry is in its job's
// partition, so the driver may be on another gateway.
func (s *Service) forwardJobEnds(ctx context.Context, l *cluster.Lease) error {
	entries, more, err := s.outbox().Read(ctx, l.Partition)
	if err != nil {
		return err
	}
	for _, entry := range entries {
		at := ref{entry.Server.TenantID, entry.OwnerID}
		s.Store.Publish(at.partition(), store.Hint{Topic: at.jobEndedTopic(), Payload: []byte(entry.JobID)})
	}
	if more {
		l.RunAgain(0)
	}
	return s.outbox().Ack(ctx, l.Partition, entries...)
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
