package audit

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/store"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// tailRig is a running Tailer, and the store as the Tailer sees it.
type tailRig struct {
	*rig
	tailer  *Tailer
	running sync.WaitGroup
	// reads counts the reads of the log.
	reads atomic.Int64
	// deaf loses all hints, and down fails all reads.
	deaf, down atomic.Bool
	// standby, once set, answers the reads of the log, as after a failover.
	standby atomic.Pointer[rig]
}

func (r *tailRig) Events(
	ctx context.Context, p store.Partition, after uint64, limit int,
) ([]store.Event, store.Log, error) {
	r.reads.Add(1)
	if r.down.Load() {
		return nil, store.Log{}, fault.Retry(fault.Unavailable, "the store is unreachable")
	}
	if standby := r.standby.Load(); standby != nil {
		return standby.Events(ctx, p, after, limit)
	}
	return r.rig.Events(ctx, p, after, limit)
}

func (r *tailRig) Subscribe(p store.Partition, topic string, wake func(store.Wake)) func() {
	return r.rig.Subscribe(p, topic, func(w store.Wake) {
		if !r.deaf.Load() {
			wake(w)
		}
	})
}

func withTailer(t *testing.T, test func(*testing.T, *tailRig)) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		r := &tailRig{rig: newRig(t)}
		r.tailer = NewTailer(r)
		r.running.Go(func() { _ = r.tailer.Run(t.Context()) })
		t.Cleanup(r.running.Wait)
		test(t, r)
	})
}

// pass lets time go by, and returns how often the log was read in it.
func (r *tailRig) pass(d time.Duration) int64 {
	before := r.reads.Load()
	time.Sleep(d)
	synctest.Wait()
	return r.reads.Load() - before
}

// settle lets the hints take effect, in much less time than a poll takes.
func (r *tailRig) settle() int64 { return r.pass(EventPoll / 20) }

func (r *tailRig) now() string { return expect.Must(NewReader(r).Now(r.t.Context())) }

// watcher is one call of Follow.
type watcher struct {
	stop context.CancelFunc

	mu     sync.Mutex // guards the fields below
	events []*apiv1.Event
	cursor string
	err    error
}

// follow starts a watcher. If gate is not nil, each page with events waits until it is closed.
func (r *tailRig) follow(tenantID, cursor string, gate chan struct{}) *watcher {
	ctx, stop := context.WithCancel(r.t.Context())
	w := &watcher{stop: stop}
	r.running.Go(func() {
		err := r.tailer.Follow(ctx, Filter{TenantID: tenantID}, cursor, func(page Page) error {
			if gate != nil && len(page.Events) > 0 {
				select {
				case <-gate:
				case <-ctx.Done():
				}
			}
			w.mu.Lock()
			defer w.mu.Unlock()
			w.events, w.cursor = append(w.events, page.Events...), page.Next
			return nil
		})
		w.mu.Lock()
		defer w.mu.Unlock()
		w.err = err
	})
	return w
}

// want checks that the watcher is still running, and has got exactly some events.
func (w *watcher) want(t *testing.T, want []string) {
	t.Helper()
	w.mu.Lock()
	defer w.mu.Unlock()
	if got := actorsOf(w.events); w.err != nil || !slices.Equal(got, want) {
		t.Fatalf("got %d events, want %d; got %v, and %v", len(got), len(want), got[:min(len(got), 10)], w.err)
	}
}

func (w *watcher) wantFailure(t *testing.T, code fault.Code) {
	t.Helper()
	w.mu.Lock()
	defer w.mu.Unlock()
	if !fault.Is(w.err, code) {
		t.Fatalf("got %v, want %v", w.err, code)
	}
}

func TestIdleFollowersAddNoReads(t *testing.T) {
	withTailer(t, func(t *testing.T, r *tailRig) {
		cursor := r.now()
		busy := r.follow(tenant, cursor, nil)
		r.settle()
		for i := range 200 {
			r.follow(fmt.Sprint("idle", i), cursor, nil)
		}
		r.pass(EventPoll / 2)
		if reads := r.pass(10 * EventPoll); reads != 10*store.Partitions {
			t.Fatalf("10 polls took %d reads", reads)
		}
		before := r.reads.Load()
		r.write(part, 3)
		r.settle()
		busy.want(t, actors(1, 3))
		if reads := r.reads.Load() - before; reads != 1 {
			t.Fatalf("one commit took %d reads", reads)
		}
	})
}

func TestATailerWithNoFollowerReadsNothing(t *testing.T) {
	withTailer(t, func(t *testing.T, r *tailRig) {
		for round := 1; round <= 2; round++ {
			r.write(part, 1)
			if reads := r.pass(time.Minute); reads != 0 {
				t.Fatalf("the log was read %d times", reads)
			}
			w := r.follow(tenant, "", nil)
			r.settle()
			w.want(t, actors(1, round))
			w.stop()
			r.settle()
		}
	})
}

func TestAFollowerGetsOldEventsAndThenNewOnesEvenWithoutHints(t *testing.T) {
	withTailer(t, func(t *testing.T, r *tailRig) {
		r.write(1, paging.PageSize+1)
		w := r.follow(tenant, "", nil)
		r.settle()
		r.write(2, 2)
		r.append(2, &apiv1.Event{TenantId: tenant + "2", Actor: "theirs"})
		r.settle()
		w.want(t, actors(1, paging.PageSize+3))
		r.deaf.Store(true)
		r.write(4, 1)
		r.pass(EventPoll)
		w.want(t, actors(1, paging.PageSize+4))
	})
}

func TestASlowFollowerDelaysNobodyAndMissesNothing(t *testing.T) {
	for name, c := range map[string]struct{ events, bytes int }{
		"many events":  {3 * SubscriberEvents, 0},
		"large events": {30, SubscriberBytes / 10},
	} {
		t.Run(name, func(t *testing.T) {
			withTailer(t, func(t *testing.T, r *tailRig) {
				gate := make(chan struct{})
				slow, quick := r.follow(tenant, "", gate), r.follow(tenant, "", nil)
				probe := expect.Must(r.tailer.subscribe(t.Context(), tenant))
				r.settle()
				for names := range slices.Chunk(actors(1, c.events), c.events/6) {
					var events []*apiv1.Event
					for _, actor := range names {
						padding := strings.Repeat("x", c.bytes)
						events = append(events, &apiv1.Event{TenantId: tenant, Actor: actor, JobId: padding})
					}
					r.append(store.Partition(r.written%3), events...)
					r.written += len(events)
					r.settle()
				}
				quick.want(t, actors(1, c.events))
				queued, _, ended := probe.take()
				if ended == nil || len(queued) > SubscriberEvents || len(queued)*c.bytes > SubscriberBytes {
					t.Fatalf("a queue that nobody reads holds %d events", len(queued))
				}
				close(gate)
				r.settle()
				r.write(part, 1)
				r.settle()
				slow.want(t, actors(1, c.events+1))
			})
		})
	}
}

func TestFollowersThatJoinABusyLogGetEachEventOnce(t *testing.T) {
	withTailer(t, func(t *testing.T, r *tailRig) {
		const commits = 40
		var fromOldest, fromNow []*watcher
		for i := range commits {
			fromOldest = append(fromOldest, r.follow(tenant, "", nil))
			fromNow = append(fromNow, r.follow(tenant, r.now(), nil))
			r.write(store.Partition(i%5), 2)
			time.Sleep(hintPause / 3)
		}
		r.settle()
		for i := range commits {
			fromOldest[i].want(t, actors(1, 2*commits))
			fromNow[i].want(t, actors(2*i+1, 2*commits))
		}
		for i, e := range fromNow[0].events {
			rest, _, err := r.list(Filter{TenantID: tenant}, e.GetCursor())
			if err != nil || !slices.Equal(actorsOf(rest), actors(i+2, 2*commits)) {
				t.Fatalf("after %s came %v, %v", e.GetActor(), actorsOf(rest), err)
			}
		}
	})
}

func TestAFollowerAheadOfTheTailerGetsNothingTwice(t *testing.T) {
	withTailer(t, func(t *testing.T, r *tailRig) {
		r.follow("other", "", nil)
		r.settle()
		r.deaf.Store(true)
		r.write(part, 3)
		w := r.follow(tenant, r.now(), nil)
		r.write(part, 1)
		r.settle()
		w.want(t, actors(4, 4))
	})
}

func TestAnIdleFollowersCursorStaysAheadOfRetention(t *testing.T) {
	withTailer(t, func(t *testing.T, r *tailRig) {
		idle := r.follow("idle", r.now(), nil)
		r.write(part, 5)
		r.pass(2 * EventPoll)
		expect.OK(r.Commit(t.Context(), store.Commit{ID: store.NewVersion(), Partition: part, TrimThrough: 5}))
		r.append(1, &apiv1.Event{TenantId: "idle", Actor: "mine"})
		r.settle()
		idle.want(t, []string{"mine"})
		idle.stop()
		r.settle()
		for _, cursor := range []string{idle.cursor, idle.events[0].GetCursor()} {
			resumed := r.follow("idle", cursor, nil)
			r.settle()
			resumed.want(t, nil)
		}
	})
}

func TestAFollowerIsToldWhenRetentionPassesTheTailer(t *testing.T) {
	withTailer(t, func(t *testing.T, r *tailRig) {
		w := r.follow(tenant, "", nil)
		r.settle()
		r.deaf.Store(true)
		r.write(part, 5)
		expect.OK(r.Commit(t.Context(), store.Commit{ID: store.NewVersion(), Partition: part, TrimThrough: 3}))
		later := r.follow(tenant, "", nil)
		r.pass(EventPoll)
		w.wantFailure(t, fault.Expired)
		later.want(t, actors(4, 5))
	})
}

func TestAFollowerIsToldWhenTheLogGoesBack(t *testing.T) {
	for _, regrown := range []int{1, 2, 5} {
		t.Run(fmt.Sprint(regrown, " new events"), func(t *testing.T) {
			withTailer(t, func(t *testing.T, r *tailRig) {
				r.write(part, 3)
				standby := &rig{Store: r.backup(), t: t, written: 100}
				before := r.now()
				w := r.follow(tenant, "", nil)
				r.write(part, 2)
				r.settle()
				w.want(t, actors(1, 5))
				standby.write(part, regrown)
				r.standby.Store(standby)
				// This follower's history is intact, although the Tailer has not yet seen the failover.
				unaffected := r.follow(tenant, before, nil)
				r.pass(EventPoll)
				w.wantFailure(t, fault.Conflict)
				unaffected.want(t, actors(101, 100+regrown))
			})
		})
	}
}

func TestAFollowerIsToldWhenTheStoreFailsAndCanResume(t *testing.T) {
	withTailer(t, func(t *testing.T, r *tailRig) {
		w := r.follow(tenant, "", nil)
		r.settle()
		r.down.Store(true)
		r.write(part, 1)
		r.settle()
		during := r.follow(tenant, "", nil)
		r.pass(time.Second)
		w.wantFailure(t, fault.Unavailable)
		during.wantFailure(t, fault.Unavailable)
		r.down.Store(false)
		resumed := r.follow(tenant, w.cursor, nil)
		r.settle()
		resumed.want(t, actors(1, 1))
	})
}
