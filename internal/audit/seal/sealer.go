// Package seal makes the audit log provable. It signs each partition's events into a
// Merkle tree, keeps them in the audit folder, and makes and checks exports and
// receipts. No event leaves the store before it is in a folder, and a store that has
// lost or changed sealed events is recorded as a fork.
package seal

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/yakgate/yakgate/internal/audit/archive"
	"github.com/yakgate/yakgate/internal/cluster"
	"github.com/yakgate/yakgate/internal/store"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing/keyring"
)

const (
	// reviewRounds is how many rounds pass between two reviews of a partition, in
	// which every gateway compares its folder with the store.
	reviewRounds = 6
	// lastRound is how long a gateway that is stopping may spend on sealing.
	lastRound = 2 * time.Second
)

// Config is what a Sealer needs.
type Config struct {
	Store store.Store
	Keys  *keyring.Keyring
	// Dir is the audit folder. Gateways may share one, or each have their own.
	Dir string
	// Retention is how long events stay in the store. The default is EventRetention.
	Retention time.Duration
	Cluster   *cluster.Cluster
	// TenantID is the tenant whose event stream shows LOG_FORKED.
	TenantID string
	// Interval is the time between rounds. The default is SealInterval.
	Interval time.Duration
	Logger   *slog.Logger
}

// Sealer makes the log provable. It adds each partition's events to a Merkle tree,
// records the tree in the store, and keeps the events and signed checkpoints in the
// audit folder. The folder is its memory: a store that no longer extends what is
// there has forked, and the Sealer says so before it signs anything more.
type Sealer struct {
	config  Config
	ledgers [store.Partitions]*ledger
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
		return archive.Keys{Signer: c.Keys.AuditKey(), Trusted: c.Keys.Trust().GetAuditKeys()}
	}
	s := &Sealer{config: c}
	for p := range store.Partition(store.Partitions) {
		s.ledgers[p] = &ledger{Config: &s.config, partition: p, folder: archive.NewFolder(c.Dir, uint32(p), keys), turn: make(chan struct{}, 1)}
	}
	return s
}

// Run seals and trims the partitions that this gateway owns, and keeps this gateway's folder
// complete in all of them. When ctx ends it seals once more, and returns.
func (s *Sealer) Run(ctx context.Context) error {
	workers, running := errgroup.WithContext(ctx)
	start := func(w cluster.Worker, round func(*ledger, context.Context) error) {
		w.Round = func(ctx context.Context, l *cluster.Lease) error { return round(s.ledgers[l.Partition], ctx) }
		workers.Go(func() error { return s.config.Cluster.RunWorker(running, w) })
	}
	slow := reviewRounds * s.config.Interval
	start(cluster.Worker{Name: "audit-seal", Interval: s.config.Interval}, (*ledger).sealRound)
	start(cluster.Worker{Name: "audit-trim", Interval: slow}, (*ledger).trimRound)
	start(cluster.Worker{Name: "audit-folder", Interval: slow, AllPartitions: true}, (*ledger).folderRound)
	err := workers.Wait()

	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), lastRound)
	defer cancel()
	for _, p := range s.config.Cluster.Owned() {
		_ = s.ledgers[p].sealRound(ctx) // The partition's next owner seals what is left.
	}
	return err
}

// Status says how far each partition is sealed, and what is wrong with this
// gateway's folder as of its last review.
func (s *Sealer) Status(ctx context.Context) (*apiv1.AuditStatus, error) {
	status := &apiv1.AuditStatus{Pin: s.config.Keys.Pin().String()}
	for _, l := range s.ledgers {
		seal, _, sealErr := l.load(ctx)
		if sealErr != nil && !errors.Is(sealErr, errForged) {
			return nil, sealErr
		}
		log, err := l.bounds(ctx)
		if err != nil {
			return nil, err
		}
		p := &apiv1.AuditPartition{
			Partition: uint32(l.partition), Head: log.Head, Trimmed: log.Trimmed,
			Sealed: seal.GetHead().GetSeq(), SealedAt: seal.GetSealedAt(), Forks: uint32(len(seal.GetForks())),
			Archived: l.archived.Load(), Missing: l.missing.Load(),
		}
		if problem := l.problem.Load(); problem != nil {
			p.Problem = *problem
		}
		status.Events += p.Head
		status.Unsealed += p.Head - min(p.Head, p.Sealed)
		status.Forks += p.Forks
		status.Partitions = append(status.Partitions, p)
	}
	return status, nil
}
