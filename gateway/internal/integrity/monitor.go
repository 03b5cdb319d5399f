package integrity

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"go.opentelemetry.io/otel/metric"
	"golang.org/x/sync/errgroup"

	"github.com/yakgate/yakgate/internal/cluster"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/checksum"
)

// Monitor logs and counts the damage that a running gateway finds, and looks for more in the background.
type Monitor struct {
	store *checksum.Store
	log   *slog.Logger
	reads metric.Int64Counter
	// scrubs is used only by the rounds of the partition.
	scrubs [store.Partitions]scrub

	mu    sync.Mutex // guards known
	known map[checksum.Damage]bool
}

// scrub is the state of the passes over one partition.
type scrub struct {
	verifier *checksum.Verifier // nil between passes
	next     time.Time
}

// NewMonitor returns a Monitor that learns of all damage that reads of s find from now on.
func NewMonitor(s *checksum.Store, meter metric.Meter, log *slog.Logger) (*Monitor, error) {
	m := &Monitor{store: s, log: log, known: map[checksum.Damage]bool{}}
	var readsErr error
	m.reads, readsErr = meter.Int64Counter("yakgate.store.damaged_reads",
		metric.WithDescription("Reads that found a damaged record or event."))
	_, err := meter.Int64ObservableGauge("yakgate.store.damaged",
		metric.WithDescription("Damaged records and events that this gateway knows of."),
		metric.WithInt64Callback(func(_ context.Context, o metric.Int64Observer) error {
			o.Observe(int64(m.Damaged()))
			return nil
		}))
	if err := errors.Join(readsErr, err); err != nil {
		return nil, err
	}
	m.reads.Add(context.Background(), 0) // so that the first increase shows
	s.OnDamage(m.note)
	return m, nil
}

// Damaged returns how many damaged records and events the gateway knows of.
func (m *Monitor) Damaged() int {
	m.mu.Lock()
	defer m.mu.Unlock()
	return len(m.known)
}

func (m *Monitor) note(d checksum.Damage) {
	m.reads.Add(context.Background(), 1)
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.known[d] || len(m.known) >= NamedDamage {
		return
	}
	m.known[d] = true
	m.log.Error("the store is damaged; check its disk and memory, stop the gateway, and run `yakgate repair`",
		"where", d.String(), "problem", problemOf(d))
}

// Run scrubs the store, and forgets damage that has been repaired, until ctx ends.
func (m *Monitor) Run(ctx context.Context, c *cluster.Cluster) error {
	workers, ctx := errgroup.WithContext(ctx)
	for _, w := range []cluster.Worker{
		{Name: "store-scrub", Interval: DamageRecheck, Round: m.scrubRound},
		{Name: "store-damage", Interval: DamageRecheck, Round: m.recheckRound, AllPartitions: true},
	} {
		workers.Go(func() error { return c.RunWorker(ctx, w) })
	}
	return workers.Wait()
}

// scrubRound checks the next few records of a partition, if a pass is due. The store reports what it finds.
func (m *Monitor) scrubRound(ctx context.Context, l *cluster.Lease) error {
	s := &m.scrubs[l.Partition]
	if time.Now().Before(s.next) {
		return nil
	}
	if s.verifier == nil {
		s.verifier = m.store.Verify(l.Partition)
	}
	if _, err := s.verifier.Next(ctx); err != nil {
		return err
	}
	if s.verifier.Done() {
		*s = scrub{next: time.Now().Add(ScrubInterval)}
	} else {
		l.RunAgain(ScrubPause)
	}
	return nil
}

func (m *Monitor) recheckRound(ctx context.Context, l *cluster.Lease) error {
	for _, d := range m.knownIn(l.Partition) {
		damaged, err := m.store.StillDamaged(ctx, d)
		if err != nil {
			return err
		}
		if !damaged {
			m.mu.Lock()
			delete(m.known, d)
			m.mu.Unlock()
		}
	}
	return nil
}

func (m *Monitor) knownIn(p store.Partition) (known []checksum.Damage) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for d := range m.known {
		if d.Partition == p {
			known = append(known, d)
		}
	}
	return known
}
