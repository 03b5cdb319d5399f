package cluster

import (
	"context"
	"errors"
	"log/slog"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/boltstore"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// withStore runs a test in fake time, on a store that says that it is shared.
func withStore(t *testing.T, test func(t *testing.T, s *failingStore)) {
	synctest.Test(t, func(t *testing.T) {
		file := expect.Must(boltstore.Open(filepath.Join(t.TempDir(), "store.db")))
		t.Cleanup(func() { _ = file.Close() })
		test(t, &failingStore{Store: file})
	})
}

// start runs a function until the test ends, or until stop is called.
func start(t *testing.T, run func(context.Context) error) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() { expect.OK(run(ctx)) })
	stop = func() { cancel(); running.Wait() }
	t.Cleanup(stop)
	return stop
}

func startWorker(t *testing.T, c *Cluster, w Worker) (stop func()) {
	return start(t, func(ctx context.Context) error { return c.RunWorker(ctx, w) })
}

func advance(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// holder is a worker with one task in each partition, which lasts as long as its lease.
type holder struct {
	mu   sync.Mutex
	held [store.Partitions]int
}

func (h *holder) add(p store.Partition, n int) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.held[p] += n
}

func (h *holder) round(ctx context.Context, l *Lease) error {
	l.Go(ctx, "task", func(ctx context.Context) {
		h.add(l.Partition, 1)
		<-ctx.Done()
		h.add(l.Partition, -1)
	})
	return nil
}

// partitions lists each partition once for each of its running tasks.
func (h *holder) partitions() (held []store.Partition) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for p, n := range h.held {
		held = append(held, slices.Repeat([]store.Partition{store.Partition(p)}, n)...)
	}
	return held
}

func TestWorkFollowsOwnershipAsGatewaysJoinDieAndLeave(t *testing.T) {
	withStore(t, func(t *testing.T, s *failingStore) {
		c, owned, everywhere := New(Config{Store: s}), new(holder), new(holder)
		start(t, c.Run)
		startWorker(t, c, Worker{Interval: time.Second, Round: owned.round})
		startWorker(t, c, Worker{Interval: time.Second, Round: everywhere.round, AllPartitions: true})
		check := func(when string, other *Cluster) {
			t.Helper()
			all := owned.partitions()
			if other != nil {
				all = append(all, other.Owned()...)
			}
			if slices.Sort(all); len(all) != store.Partitions || !slices.Equal(all, everywhere.partitions()) {
				t.Fatalf("%s, work is done in %v, and %v by the worker for all partitions", when, all, everywhere.partitions())
			}
		}
		join := func() (*Cluster, func()) {
			other := New(Config{Store: s})
			stop := start(t, other.Run)
			advance(time.Minute)
			check("with two gateways", other)
			return other, stop
		}
		advance(3 * time.Second)
		check("alone", nil)

		other, stop := join()
		stop()
		if advance(9 * time.Second); !c.HasPeer(other.ID()) {
			t.Fatal("a gateway was taken for dead within ten intervals")
		}
		advance(6 * time.Second)
		check("after the other died", nil)

		other, stop = join()
		stop()
		other.Leave(t.Context())
		advance(2 * time.Second)
		check("after the other left", nil)
	})
}

func TestNoPartitionIsWorkedOnWhileTheStoreIsUnreachable(t *testing.T) {
	withStore(t, func(t *testing.T, s *failingStore) {
		c, h := New(Config{Store: s}), new(holder)
		startWorker(t, c, Worker{Interval: time.Hour, Round: h.round})
		for _, step := range []struct {
			err  error
			want int
		}{{nil, store.Partitions}, {fault.Retry(fault.Unavailable, "unreachable"), 0}, {nil, store.Partitions}} {
			s.scanErr = step.err
			c.beat(t.Context())
			if synctest.Wait(); len(h.partitions()) != step.want {
				t.Errorf("with the error %v, work is done in %v", step.err, h.partitions())
			}
		}
	})
}

func TestARoundStartsOnATickOnAHintOrWhenItAsks(t *testing.T) {
	withStore(t, func(t *testing.T, s *failingStore) {
		began, rounds := time.Now(), []time.Duration(nil)
		stop := startWorker(t, New(Config{Store: s}), Worker{Interval: time.Minute, Topics: []string{"news"}, Round: func(_ context.Context, l *Lease) error {
			if l.Partition == 3 {
				if rounds = append(rounds, time.Since(began)/time.Second); len(rounds) == 2 {
					l.RunAgain(5 * time.Second)
				}
			}
			return nil
		}})
		advance(10 * time.Second)
		s.Publish(3, store.Hint{Topic: "news"})
		advance(time.Second)
		s.Publish(4, store.Hint{Topic: "news"})
		advance(90 * time.Second)
		if stop(); !slices.Equal(rounds, []time.Duration{0, 10, 15, 75}) {
			t.Errorf("rounds began at %d s", rounds)
		}
	})
}

func TestAFailingRoundBacksOffIsLoggedOnceAMinuteAndShowsInTheMetric(t *testing.T) {
	withStore(t, func(t *testing.T, s *failingStore) {
		var log strings.Builder
		reader, began, rounds := sdkmetric.NewManualReader(), time.Now(), 0
		meter := sdkmetric.NewMeterProvider(sdkmetric.WithReader(reader)).Meter("test")
		c := New(Config{Store: s, Meter: meter, Logger: slog.New(slog.NewTextHandler(&log, nil))})
		stop := startWorker(t, c, Worker{Name: "sweep", Interval: 10 * time.Second, Round: func(_ context.Context, l *Lease) error {
			if l.Partition != 3 {
				return nil
			}
			rounds++
			l.RunAgain(0)
			return errors.New("damaged")
		}})
		advance(90 * time.Second)
		var metrics metricdata.ResourceMetrics
		expect.OK(reader.Collect(t.Context(), &metrics))
		stop()
		if got := metrics.ScopeMetrics[0].Metrics[0].Data.(metricdata.Gauge[int64]).DataPoints[0].Value; got != began.Unix() {
			t.Errorf("the last success is %d s after the start, though one partition never had one", got-began.Unix())
		}
		if rounds < 10 || rounds > 25 || strings.Count(log.String(), "worker=sweep partition=3 error=damaged") != 2 {
			t.Errorf("there were %d rounds, and the log is:\n%s", rounds, log.String())
		}
	})
}

func TestATaskThatWasStoppedCanStartAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l, h := &Lease{tasks: map[string]context.CancelFunc{}}, new(holder)
		for range 2 {
			expect.OK(h.round(t.Context(), l))
			l.Stop(func(key string) bool { return key != "task" })
			if synctest.Wait(); len(h.partitions()) != 1 {
				t.Errorf("%d tasks run, want 1", len(h.partitions()))
			}
			l.Stop(func(string) bool { return true })
			l.running.Wait()
		}
	})
}
