package listen

import (
	"context"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

func TestOneOwnerMayHoldEverySlotUntilAnotherWantsItsShare(t *testing.T) {
	slots, reclaimed := NewSlots(6), 0
	take := func(name string) (got int) {
		for range 10 {
			if _, ok := slots.TryAcquire(Owner{Group: name}, func() { reclaimed++ }); ok {
				got++
			}
		}
		return got
	}
	for _, step := range []struct {
		owner          string
		got, reclaimed int
	}{{"a", 6, 0}, {"b", 3, 3}, {"a", 0, 3}, {"c", 2, 5}} {
		if got := take(step.owner); got != step.got || reclaimed != step.reclaimed {
			t.Errorf("got %d slots, with %d reclaimed so far; want %+v", got, reclaimed, step)
		}
	}
}

func TestOwnersThatWaitForASlotTakeTurns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		slots := NewSlots(1)
		first, _ := slots.TryAcquire(Owner{Group: "a"}, nil)
		var served strings.Builder
		var waiting sync.WaitGroup
		for _, name := range strings.Split("aaaaxbbc", "") {
			ctx, giveUp := context.WithCancel(t.Context())
			waiting.Go(func() {
				defer giveUp()
				if release, ok := slots.Acquire(ctx, Owner{Group: name}, nil); ok {
					served.WriteString(name)
					release()
					release()
				}
			})
			synctest.Wait()
			if name == "x" {
				giveUp()
			}
		}
		first()
		waiting.Wait()
		if served.String() != "abcabaa" || len(slots.held)+len(slots.queues)+slots.turns.Len() != 0 {
			t.Errorf("the order was %s, and %+v is left", &served, slots)
		}
	})
}

func TestAnOwnerThatUsesUpARateLeavesTheOthersTheirPart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const perSecond, seconds = 100, 60
		limit := NewSharedRate(perSecond)
		// run has a greedy owner ask 10 times in every 10 ms, and a modest one once in every 100 ms.
		run := func(withModest bool) (greedy, modest int) {
			for tick := range 100 * seconds {
				time.Sleep(10 * time.Millisecond)
				for range 10 {
					if limit.Allow(Owner{Group: "greedy"}) {
						greedy++
					}
				}
				if withModest && tick%10 == 0 && limit.Allow(Owner{Group: "modest"}) {
					modest++
				}
			}
			return greedy, modest
		}
		if greedy, _ := run(false); greedy < perSecond*seconds || greedy > perSecond*(seconds+1) {
			t.Errorf("alone, an owner got %d in %d s", greedy, seconds)
		}
		if greedy, modest := run(true); modest != 10*seconds || greedy+modest > perSecond*seconds+1 {
			t.Errorf("in %d s the greedy owner got %d, and the modest one %d", seconds, greedy, modest)
		}
	})
}
