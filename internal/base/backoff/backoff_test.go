package backoff

import (
	"context"
	"errors"
	"math"
	"testing"
	"testing/synctest"
	"time"
)

func TestTheDelayDoublesUpToItsMaximum(t *testing.T) {
	p := Policy{First: time.Second, Max: 5 * time.Second}
	for failures, want := range map[int]float64{0: 1, 1: 1, 2: 2, 3: 4, 4: 5, math.MaxInt: 5} {
		if got := p.Delay(failures); got.Seconds() != want {
			t.Errorf("after %d failures: got %s, want %v s", failures, got, want)
		}
	}
}

func TestJitterOnlyShortensADelay(t *testing.T) {
	p, seen := Policy{First: time.Second, Max: time.Second, Jitter: 0.25}, map[time.Duration]bool{}
	for range 100 {
		d := p.Delay(1)
		if seen[d] = true; d < 750*time.Millisecond || d > time.Second {
			t.Fatalf("got %s", d)
		}
	}
	if len(seen) < 50 {
		t.Errorf("100 delays had only %d values", len(seen))
	}
}

func TestAWaitEndsWithItsContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), 3*time.Second)
		defer cancel()
		p, began := Policy{First: 2 * time.Second, Max: time.Hour}, time.Now()
		if err := p.Wait(ctx, 1); err != nil || time.Since(began) != 2*time.Second {
			t.Errorf("the first wait gave %v after %s", err, time.Since(began))
		}
		if err := p.Wait(ctx, 2); !errors.Is(err, context.DeadlineExceeded) || time.Since(began) != 3*time.Second {
			t.Errorf("the second wait gave %v after %s", err, time.Since(began))
		}
	})
}
