package engine

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// through returns the host as another gateway sees it. Neither gateway gets the other's hints.
func (h *host) through() *host {
	h.spy().shared = true
	other := *h
	other.Service = must(New(h.Config))
	return &other
}

func (h *host) tail() []*recordv1.Arrival {
	tail := new(recordv1.Tail)
	must(store.Load(h.t.Context(), h.Store, h.partition(), tailKey(h.server()), tail))
	return tail.GetArrivals()
}

// beforeNextCommit runs fn between the next transaction's reads and its commit.
func (h *host) beforeNextCommit(fn func()) {
	h.spy().onCommit = func(store.Commit) error {
		h.spy().onCommit = nil
		fn()
		return nil
	}
}

func TestJobsEndWhileOtherGatewaysEnqueueAsFastAsTheyCan(t *testing.T) {
	if testing.Short() {
		t.Skip("takes seconds")
	}
	for _, roundTrip := range []time.Duration{2 * time.Millisecond, 25 * time.Millisecond} {
		for enqueuers := 1; enqueuers <= 2; enqueuers++ {
			withHost(t, func(t *testing.T, h *host) {
				const roundTrips = 120
				n := newNetwork(h.Service)
				agent, stop := serve(t, h, n.gateway(roundTrip))
				defer stop()
				end, accepted := time.Now().Add(roundTrips*roundTrip), make([]int, enqueuers)
				var callers sync.WaitGroup
				for i := range enqueuers {
					gateway := n.gateway(roundTrip)
					callers.Go(func() {
						for ; time.Now().Before(end); accepted[i]++ {
							must(gateway.Enqueue(t.Context(), operator, h.request("PING", "")))
						}
					})
				}
				callers.Wait()
				total := 0
				for _, count := range accepted {
					total += count
				}
				if sent := len(agent.order()); sent < total-8 || slices.Min(accepted) < roundTrips/12 || enqueuers == 1 && n.conflicts > 1+total/tailPruneJobs*2 {
					t.Errorf("at %s, %v jobs were accepted and %d sent, with %d conflicts", roundTrip, accepted, sent, n.conflicts)
				}
			})
		}
	}
}

func TestACancelFromAfarStopsAJobThatPrintsWithoutPause(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		const roundTrip = 10 * time.Millisecond
		n := newNetwork(h.Service)
		_, stop := serve(t, h, n.gateway(roundTrip))
		defer stop()
		other := n.gateway(roundTrip)
		running := must(other.Enqueue(t.Context(), operator, h.shell())).GetId()
		waiting := must(other.Enqueue(t.Context(), operator, h.shell())).GetId()
		time.Sleep(10 * roundTrip)
		h.wantState(lifecycle.Running, running)
		began := time.Now()
		for _, id := range []string{waiting, running} {
			must(other.Cancel(t.Context(), operator, &apiv1.CancelJobRequest{Id: id}))
		}
		job := must(other.Wait(t.Context(), operator, &apiv1.WaitJobRequest{Id: running}))
		if took := time.Since(began); job.GetState() != lifecycle.Cancelled || took > 40*roundTrip {
			t.Errorf("the job is %s after %s", job.GetState(), took)
		}
	})
}

func TestLanesKeepTheirOrderAndTheirCountsWhicheverGatewayIsCalled(t *testing.T) {
	if testing.Short() {
		t.Skip("takes seconds")
	}
	for seed := range uint64(4) {
		withHost(t, func(t *testing.T, h *host) {
			n := newNetwork(h.Service)
			n.random = rand.New(rand.NewPCG(seed, 0))
			gateways := []*Service{n.gateway(2 * time.Millisecond), n.gateway(time.Millisecond), n.gateway(5 * time.Millisecond)}
			agent, stop := serve(t, h, gateways[0])
			defer stop()
			lanes := make([][]string, 4)
			var callers sync.WaitGroup
			for lane := range lanes {
				random := rand.New(rand.NewPCG(seed, uint64(lane+1)))
				callers.Go(func() {
					for range 30 {
						req := h.request("PING", "")
						req.Lane = fmt.Sprint(lane)
						id := must(gateways[random.IntN(3)].Enqueue(t.Context(), operator, req)).GetId()
						lanes[lane] = append(lanes[lane], id)
						switch random.IntN(6) {
						case 0:
							must(gateways[random.IntN(3)].Cancel(t.Context(), operator, &apiv1.CancelJobRequest{Id: id}))
						case 1:
							time.Sleep(200 * time.Millisecond) // so that the lanes sometimes run empty
						}
					}
				})
			}
			callers.Wait()
			time.Sleep(3 * idleInterval)
			for _, enqueued := range lanes {
				sent := slices.DeleteFunc(slices.Clone(agent.order()), func(id string) bool { return !slices.Contains(enqueued, id) })
				want := slices.DeleteFunc(enqueued, func(id string) bool {
					return !slices.Contains(sent, id) && h.job(id).GetState() == lifecycle.Cancelled
				})
				if !slices.Equal(sent, want) {
					t.Errorf("with seed %d the agent got %v, want %v", seed, sent, want)
				}
			}
		})
	}
}

func TestANewJobDoesNotOvertakeOneWhoseHintWasLost(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		first := h.through().enqueue(h.shell())
		second := h.enqueue(h.shell())
		h.wantSent(first)
		h.succeed(first)
		h.succeed(second)
		if left := must(h.Store.Scan(t.Context(), h.partition(), store.Range{Prefix: queuePrefix, Limit: 1})); len(left) > 0 {
			t.Errorf("%s is still stored", left[0].Key)
		}
	})
}

func TestAJobThatIsCancelledBeforeItsAdoptionIsCountedOnce(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		running, waiting := h.enqueue(h.shell()), h.enqueue(h.shell())
		h.cancel(h.through().enqueue(h.shell()))
		h.succeed(running)
		h.wantSent(running, waiting)
	})
}

func TestAJobThatHasComeAndGoneIsNotAdopted(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		lost := h.enqueue(h.shell())
		h.lose(lost)
		other := h.through()
		id := other.enqueue(h.request("PING", ""))
		h.beforeNextCommit(func() {
			h.maintain()
			must(0, h.link.Handle(t.Context(), nil))
			h.succeed(id)
		})
		other.cancel(lost)
		if n := must(readLanes(t.Context(), h.Store, h.server())).waiting(); n != 0 {
			t.Errorf("%d jobs are counted as waiting", n)
		}
	})
}

// checkpoint returns a function that takes the host's partition back to the present, as a failover can.
func (h *host) checkpoint() (rollBack func()) {
	all := store.Range{Limit: 1000}
	saved := must(h.Store.Scan(h.t.Context(), h.partition(), all))
	versions := h.spy().Store.(*forgetfulStore)
	return func() {
		for _, r := range must(h.Store.Scan(h.t.Context(), h.partition(), all)) {
			if !slices.ContainsFunc(saved, func(old store.Record) bool { return old.Key == r.Key }) {
				h.write(store.Write{Key: r.Key, Delete: true})
			}
		}
		for _, r := range saved {
			versions.restore(h.t, h.partition(), r)
		}
	}
}

// forgetfulStore can give a record an earlier version again.
type forgetfulStore struct {
	store.Store
	// earlier maps the version of a record that was put back to the version that it had.
	earlier map[store.Version]store.Version
}

func (h *host) allowRollBack() {
	h.spy().Store = &forgetfulStore{h.spy().Store, map[store.Version]store.Version{}}
}

func (f *forgetfulStore) restore(t *testing.T, p store.Partition, r store.Record) {
	c := store.Commit{ID: store.NewVersion(), Partition: p, Writes: []store.Write{{Key: r.Key, Value: r.Value}}}
	must(0, f.Store.Commit(t.Context(), c))
	f.earlier[c.ID] = r.Version
}

func (f *forgetfulStore) Commit(ctx context.Context, c store.Commit) error {
	for i, check := range c.Checks {
		if now := must(f.Store.Get(ctx, c.Partition, check.Key))[0].Version; check.Version != 0 && f.earlier[now] == check.Version {
			c.Checks[i].Version = now
		}
	}
	return f.Store.Commit(ctx, c)
}

func TestJobsStayInTheTailIfAFailoverUndoesTheirAdoption(t *testing.T) {
	for _, jobs := range []int{1, tailPruneJobs} {
		withHost(t, func(t *testing.T, h *host) {
			h.allowRollBack()
			other := h.through()
			for range jobs {
				other.enqueue(h.shell())
			}
			rollBack := h.checkpoint()
			h.maintain()
			must(0, h.link.Handle(t.Context(), nil))
			h.beforeNextCommit(rollBack)
			other.enqueue(h.shell())
			if n := must(readLanes(t.Context(), h.Store, h.server())).waiting(); n != jobs+1 {
				t.Errorf("%d of %d jobs are counted as waiting", n, jobs+1)
			}
		})
	}
}

func TestAJobThatAFailoverHasUndoneIsNotAdopted(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		h.allowRollBack()
		first, second := h.enqueue(h.shell()), h.enqueue(h.shell())
		rollBack := h.checkpoint()
		h.through().enqueue(h.shell())
		h.maintain()
		h.beforeNextCommit(rollBack)
		h.succeed(first)
		h.wantSent(first, second)
		if n := must(readLanes(t.Context(), h.Store, h.server())).waiting(); n != 0 {
			t.Errorf("%d jobs are counted as waiting", n)
		}
	})
}

func TestJobsInTheTailCountTowardsLimitsMetricsAndRestores(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		other, limited := h.through(), operator
		limited.MaxWaiting = 2
		other.enqueue(h.shell())
		other.enqueue(h.shell())
		expect.Fault(t, expect.Err(other.Enqueue(t.Context(), limited, h.shell())), fault.LimitExceeded, "2 jobs waiting")
		count := must(countQueues(t.Context(), h.Store, []store.Partition{h.partition()}))
		if inTail := len(h.tail()); inTail != 2 || count.waiting != 2 {
			t.Errorf("the tail has %d jobs, and the gauge %d", inTail, count.waiting)
		}
		if marked := must(other.MarkRestored(t.Context(), time.Now(), false)); marked != 2 {
			t.Errorf("a restore marked %d jobs", marked)
		}
	})
}

func TestTheTailStaysSmallWhileTheAgentsGatewayIsDead(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		other := h.through()
		for range tailJobs + 3 {
			other.enqueue(h.shell())
		}
		if inTail := len(h.tail()); inTail != 2 {
			t.Errorf("the tail has %d jobs", inTail)
		}
	})
}

func TestALostTailIsBuiltAgain(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		id := h.through().enqueue(h.shell())
		h.write(store.Write{Key: tailKey(h.server()), Delete: true})
		h.repair()
		h.connect()
		h.wantSent(id)
	})
}

func TestAServerWhoseCommitKeepsConflictingIsLogged(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		var log bytes.Buffer
		h.observer.logger = slog.New(slog.NewTextHandler(&log, nil))
		end := time.Now().Add(2 * stallWarning)
		h.spy().onCommit = func(store.Commit) error {
			if time.Sleep(time.Second); time.Now().Before(end) {
				return store.ErrConflict
			}
			return nil
		}
		h.enqueue(h.shell())
		if text := log.String(); strings.Count(text, "no progress") != 1 || !strings.Contains(text, h.identity.ServerID) {
			t.Errorf("the log is %q", text)
		}
	})
}
