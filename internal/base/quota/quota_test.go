package quota

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
)

func TestEachKeyLeavesRoomForTheNext(t *testing.T) {
	c := NewCounter(256, "open things")
	var got []int
	for _, h := range []Holder{{"a", "1"}, {"a", "2"}, {"a", "3"}, {"a", "4"}, {"b", "1"}} {
		for c.Take(h, 1) == nil {
			continue
		}
		got = append(got, c.Held(h))
	}
	if want := []int{224, 28, 1, 1, 224}; !slices.Equal(got, want) {
		t.Errorf("the keys hold %v, want %v", got, want)
	}
	e := fault.From(c.Take(Holder{"a", "1"}, 1))
	if e.Code != fault.LimitExceeded || e.RetryAfter() == 0 || e.Details[Detail] != "open_things" {
		t.Errorf("the refusal is %v", e.Proto())
	}
	for h, n := range c.held.keys {
		c.Release(h, n)
	}
	if len(c.held.keys)+len(c.held.tenants) > 0 {
		t.Errorf("with nothing held, the counter remembers %v", c.held)
	}
}

func TestThreeKeysCannotTakeAllOfATenantsSlots(t *testing.T) {
	for _, limit := range []int{8, 256} {
		synctest.Test(t, func(t *testing.T) {
			s := NewSemaphore(limit)
			for _, key := range []string{"1", "2", "3", "4"} {
				h := Holder{"a", key}
				for range limit {
					go s.Acquire(t.Context(), h) //nolint:errcheck // Held shows the outcome
				}
				synctest.Wait()
				if s.Held(h) == 0 {
					t.Errorf("key %s got none of %d slots", key, limit)
				}
			}
		})
	}
}

func TestAFreeSlotGoesToTheKeyThatHoldsTheFewest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, busy, quiet := NewSemaphore(4+KeyReserveSlots), Holder{"a", "busy"}, Holder{"a", "quiet"}
		for _, h := range append(slices.Repeat([]Holder{busy}, 100), quiet) {
			go s.Acquire(t.Context(), h) //nolint:errcheck // Held shows the outcome
			synctest.Wait()
		}
		go s.Acquire(t.Context(), quiet) //nolint:errcheck // Held shows the outcome
		synctest.Wait()
		s.Release(busy)
		s.Release(busy)
		if s.Held(busy) != 2 || s.Held(quiet) != 2 {
			t.Errorf("the busy key holds %d, and the quiet one %d", s.Held(busy), s.Held(quiet))
		}
	})
}

func TestASemaphoreKeepsItsLimitAndLosesNoSlotWhenWaitersGiveUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const limit = 16
		s, random := NewSemaphore(limit), rand.New(rand.NewPCG(1, 2))
		var held, gaveUp atomic.Int32
		var wg sync.WaitGroup
		for range 2000 {
			h := Holder{"a", fmt.Sprint(random.IntN(5))}
			timeout, work := time.Duration(random.IntN(100))*time.Second, time.Duration(random.IntN(5))*time.Second
			wg.Go(func() {
				ctx, cancel := context.WithTimeout(t.Context(), timeout)
				defer cancel()
				if s.Acquire(ctx, h) != nil {
					gaveUp.Add(1)
					return
				}
				if n := held.Add(1); n > limit {
					t.Errorf("%d slots are held", n)
				}
				time.Sleep(work)
				held.Add(-1)
				s.Release(h)
			})
		}
		wg.Wait()
		if gaveUp.Load() == 0 || len(s.held.keys)+len(s.waiting) > 0 {
			t.Errorf("%d gave up, and in the end it holds %v with the waiters %v", gaveUp.Load(), s.held, s.waiting)
		}
	})
}

func TestARateIsEachKeysOwnAndIdleKeysAreForgotten(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var r Rates
		limit := Rate{PerSecond: 2, Burst: 10}
		taken := 0
		for taken < 100 && r.Take("a", "list", limit) == 0 {
			taken++
		}
		if taken != limit.Burst || r.Take("b", "list", limit) != 0 || r.Take("a", "get", limit) != 0 {
			t.Errorf("the key took %d at once, or another key or action was refused", taken)
		}
		time.Sleep(r.Take("a", "list", limit))
		if r.Take("a", "list", limit) != 0 || r.Take("a", "list", limit) == 0 {
			t.Error("the wait should bring exactly one token")
		}
		time.Sleep(sweepInterval)
		r.Take("c", "list", limit)
		if len(r.buckets) != 1 {
			t.Errorf("it remembers %v", r.buckets)
		}
	})
}
