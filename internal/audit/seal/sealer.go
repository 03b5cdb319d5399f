// Package seal makes the audit log provable. To seal events is to add them to their partition's Merkle
// tree, and to sign that tree in the audit folder. The package also makes exports and receipts.
//
// No event leaves the store before it is in an audit folder. A store that has lost or changed sealed
// events is recorded as a fork.
package seal

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/yakgate/yakgate/internal/audit/archive"
	"github.com/yakgate/yakgate/internal/base/diskspace"
	"github.com/yakgate/yakgate/internal/cluster"
	"github.com/yakgate/yakgate/internal/store"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing/keyring"
)

const (
	// reconcileRounds is how many sealing intervals pass between two comparisons of this gateway's
	// folder with the store. Trimming runs at the same pace.
	reconcileRounds = 6
	// lastRoundTimeout is how long a gateway that is stopping may spend on sealing.
	lastRoundTimeout = 2 * time.Second
)

// Config is what a Sealer needs.
type Config struct {
	Store store.Store
	Keys  *keyring.Keyring
	// Dir is the audit folder. Gateways may share one, or each have their own.
	Dir string
	// Reserve is room that is held back on the folder's disk. It may be nil.
	Reserve *diskspace.Reserve
	// Retention is how long events stay in the store. The default is EventRetention.
	Retention time.Duration
	Cluster   *cluster.Cluster
	// TenantID is the tenant whose event stream shows LOG_FORKED.
	TenantID string
	// Interval is the time between rounds. The default is SealInterval.
	Interval time.Duration
	Logger   *slog.Logger
}

// Sealer adds each partition's events to a Merkle tree, records the tree in the store, and keeps the
// events and signed checkpoints in the audit folder. If the store's log does not continue what is in
// the folder, the Sealer records a fork before it signs anything more.
type Sealer struct {
	config     Config
	partitions [store.Partitions]*partitionSealer
}

// New returns a Sealer, whose methods are safe for concurrent use and work
// with or without Run.
func New(c Config) *Sealer {
	if c.Cluster == nil {
		c.Cluster = cluster.New(cluster.Config{Store: c.Store})
	}
	c.Retention = cmp.Or(c.Retention, EventRetention)
	c.Interval = cmp.Or(c.Interval, SealInterval)
	c.Logger = cmp.Or(c.Logger, slog.New(slog.DiscardHandler))
	keys := func() archive.Keys {
		return archive.Keys{Signer: c.Keys.AuditKey(), Trusted: c.Keys.Trust()}
	}
	s := &Sealer{config: c}
	for p := range store.Partition(store.Partitions) {
		s.partitions[p] = &partitionSealer{
			Config: &s.config, partition: p,
			folder: archive.NewFolder(c.Dir, uint32(p), keys), lock: make(chan struct{}, 1),
			demand: demand{lock: make(chan struct{}, 1)},
		}
	}
	return s
}

// Run seals and trims the partitions that this gateway owns, and keeps this gateway's folder
// complete in all of them. When ctx ends it seals once more, and returns.
func (s *Sealer) Run(ctx context.Context) error {
	workers, running := errgroup.WithContext(ctx)
	start := func(w cluster.Worker) {
		workers.Go(func() error { return s.config.Cluster.RunWorker(running, w) })
	}
	slow := reconcileRounds * s.config.Interval
	start(cluster.Worker{Name: "audit-seal", Interval: s.config.Interval, Round: s.sealRound})
	start(cluster.Worker{Name: "audit-trim", Interval: slow, Round: s.trimRound})
	start(cluster.Worker{Name: "audit-folder", Interval: slow, Round: s.folderRound, AllPartitions: true})
	err := workers.Wait()

	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), lastRoundTimeout)
	defer cancel()
	for _, p := range s.config.Cluster.Owned() {
		_ = s.partitions[p].sealRound(ctx) // The partition's next owner seals what is left.
	}
	return err
}

func (s *Sealer) sealRound(ctx context.Context, l *cluster.Lease) error {
	return s.partitions[l.Partition].sealRound(ctx)
}

func (s *Sealer) trimRound(ctx context.Context, l *cluster.Lease) error {
	return s.partitions[l.Partition].trimRound(ctx)
}

// folderRound skips an owned partition, which trimRound reconciles. A success here would hide a failure to seal or
// to trim from Status.
func (s *Sealer) folderRound(ctx context.Context, l *cluster.Lease) error {
	if s.config.Cluster.Owns(l.Partition) {
		return nil
	}
	return s.partitions[l.Partition].folderRound(ctx)
}

// Status says how far each partition is sealed, and what was wrong with this gateway's folder when it
// was last compared with the store.
func (s *Sealer) Status(ctx context.Context) (*apiv1.AuditStatus, error) {
	status := &apiv1.AuditStatus{Pin: s.config.Keys.Pin().String()}
	for _, ps := range s.partitions {
		seal, _, sealErr := ps.load(ctx)
		if sealErr != nil && !errors.Is(sealErr, errForged) {
			return nil, sealErr
		}
		log, err := ps.bounds(ctx)
		if err != nil {
			return nil, err
		}
		p := &apiv1.AuditPartition{
			Partition: uint32(ps.partition), Head: log.Head, Trimmed: log.Trimmed,
			Sealed: seal.GetHead().GetSeq(), SealedAt: seal.GetSealedAt(), Forks: uint32(len(seal.GetForks())),
			Archived: ps.archived.Load(), Missing: ps.missing.Load(),
		}
		if problem := ps.problem.Load(); problem != nil {
			p.Problem = *problem
		}
		status.Events += p.Head
		status.Unsealed += p.Head - min(p.Head, p.Sealed)
		status.Forks += p.Forks
		status.Partitions = append(status.Partitions, p)
	}
	return status, nil
}
