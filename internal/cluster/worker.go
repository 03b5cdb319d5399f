package cluster

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"

	"github.com/yakgate/yakgate/internal/base/backoff"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/notify"
	"github.com/yakgate/yakgate/internal/store"
)

// retry is how soon a failed round is repeated, unless the worker's interval is shorter.
var retry = backoff.Policy{First: 100 * time.Millisecond, Max: time.Minute, Jitter: 0.25}

// logInterval is the least time between two log lines about one worker's failures.
const logInterval = time.Minute

// Worker is background work that is done partition by partition.
type Worker struct {
	// Name identifies the worker in logs and metrics.
	Name string
	// Interval is the longest time between two rounds in a partition.
	Interval time.Duration
	// Topics are the hints in a partition that start a round at once.
	Topics []string
	// AllPartitions runs the worker also in the partitions of other gateways. It is for
	// work on this gateway's own memory or disk.
	AllPartitions bool
	// Round does what is due in one partition. Rounds of one partition never overlap, and
	// different partitions run at the same time. ctx ends with the lease.
	Round func(ctx context.Context, l *Lease) error
}

// RunWorker runs a worker in each partition that this gateway owns, until ctx ends. The
// first round starts as soon as a partition is gained. A failed round is logged and repeated.
func (c *Cluster) RunWorker(ctx context.Context, w Worker) error {
	r := &runner{Worker: w, cluster: c, lastSuccess: map[store.Partition]time.Time{}}
	gauge, err := c.config.Meter.Int64ObservableGauge("yakgate.worker.last_success.timestamp", metric.WithUnit("s"),
		metric.WithDescription("When each background worker last succeeded, in the owned partition where that is longest ago."))
	if err != nil {
		return err
	}
	registration, err := c.config.Meter.RegisterCallback(func(_ context.Context, o metric.Observer) error {
		if oldest := r.oldestSuccess(); !oldest.IsZero() {
			o.ObserveInt64(gauge, oldest.Unix(), metric.WithAttributes(attribute.String("worker", w.Name)))
		}
		return nil
	}, gauge)
	if err != nil {
		return err
	}
	var partitions sync.WaitGroup
	for p := range store.Partition(store.Partitions) {
		partitions.Go(func() { r.runPartition(ctx, p) })
	}
	partitions.Wait()
	return registration.Unregister()
}

// runner is one running Worker.
type runner struct {
	Worker
	cluster *Cluster

	mu sync.Mutex // guards the fields below
	// lastSuccess has an entry for each leased partition. It starts at the lease's beginning.
	lastSuccess map[store.Partition]time.Time
	loggedAt    time.Time
}

// runPartition takes a lease each time this gateway gains a partition.
func (r *runner) runPartition(ctx context.Context, p store.Partition) {
	for r.awaitOwnership(ctx, p, true) {
		leaseCtx, endLease := context.WithCancel(ctx)
		var rounds sync.WaitGroup
		rounds.Go(func() { r.runLease(leaseCtx, p) })
		r.awaitOwnership(ctx, p, false)
		endLease()
		rounds.Wait()
	}
}

// awaitOwnership waits until the partition is owned, or until it is not. It returns false
// once ctx has ended.
func (r *runner) awaitOwnership(ctx context.Context, p store.Partition, want bool) bool {
	for ctx.Err() == nil {
		changed := r.cluster.Changed()
		if owned := r.AllPartitions || r.cluster.Owns(p); owned == want {
			return true
		}
		select {
		case <-ctx.Done():
		case <-changed:
		}
	}
	return false
}

func (r *runner) runLease(ctx context.Context, p store.Partition) {
	l := &Lease{Partition: p, wake: notify.New(), tasks: map[string]context.CancelFunc{}}
	defer l.running.Wait()
	for _, topic := range r.Topics {
		defer r.cluster.config.Store.Subscribe(p, topic, func(store.Wake) { l.wake.Notify() })()
	}
	r.noteSuccess(p)
	defer r.forget(p)

	failures := 0
	for ctx.Err() == nil {
		l.next = r.Interval
		err := r.Round(ctx, l)
		switch {
		case ctx.Err() != nil:
			return
		case err == nil:
			failures = 0
			r.noteSuccess(p)
		default:
			failures++
			r.logFailure(ctx, p, err)
			if l.next == 0 {
				l.next = r.Interval // A failed round is not repeated without a pause, even if it asked.
			}
			l.next = min(l.next, retry.Delay(failures))
		}
		select {
		case <-ctx.Done():
		case <-l.wake:
		case <-time.After(l.next):
		}
	}
}

// logFailure logs at most once in each logInterval. It is silent while the store is
// unreachable, because the Cluster has logged that already.
func (r *runner) logFailure(ctx context.Context, p store.Partition, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if time.Since(r.loggedAt) < logInterval || r.cluster.StoreErr() != nil {
		return
	}
	r.loggedAt = time.Now()
	level := slog.LevelError
	if fault.IsRetryable(err) {
		level = slog.LevelWarn
	}
	r.cluster.config.Logger.Log(ctx, level, "background work failed, and will be tried again",
		"worker", r.Name, "partition", p, "error", err)
}

func (r *runner) noteSuccess(p store.Partition) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.lastSuccess[p] = time.Now()
}

func (r *runner) forget(p store.Partition) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.lastSuccess, p)
}

// oldestSuccess is zero while the worker has no partition.
func (r *runner) oldestSuccess() (oldest time.Time) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, at := range r.lastSuccess {
		if oldest.IsZero() || at.Before(oldest) {
			oldest = at
		}
	}
	return oldest
}
