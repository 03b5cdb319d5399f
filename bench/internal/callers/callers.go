// Package callers makes calls concurrently and times them. Each caller makes one call at a time, and makes the
// next as soon as it has the result.
package callers

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/yakgate/yakgate/bench/internal/env"
	"github.com/yakgate/yakgate/internal/base/backoff"
)

// Call makes call number n of a run.
type Call func(ctx context.Context, n int) error

// Result is a run in which every call succeeded.
type Result struct {
	Took time.Duration
	// Times holds the duration of each call, shortest first.
	Times []time.Duration
}

// Calls is how many were made.
func (r Result) Calls() int { return len(r.Times) }

// Rate is the calls a second.
func (r Result) Rate() float64 { return float64(r.Calls()) / r.Took.Seconds() }

// Quantile returns the time, in seconds, within which the share q of the calls ended.
func (r Result) Quantile(q float64) float64 { return r.Times[int(q*float64(len(r.Times)-1))].Seconds() }

// For makes calls for the duration d, and at least as many calls as there are callers.
func For(ctx context.Context, d time.Duration, callers int, call Call) (Result, error) {
	end := time.Now().Add(d)
	return While(ctx, func(n int) bool { return n < callers || time.Now().Before(end) }, callers, call)
}

// Times makes a fixed number of calls.
func Times(ctx context.Context, calls, callers int, call Call) (Result, error) {
	return While(ctx, func(n int) bool { return n < calls }, callers, call)
}

// While makes calls for as long as more returns true. It fails if no call ends within env.Timeout.
func While(ctx context.Context, more func(n int) bool, callers int, call Call) (Result, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	var next atomic.Int64
	go func() {
		for seen := int64(-1); next.Load() != seen; {
			seen = next.Load()
			if backoff.Sleep(ctx, env.Timeout) != nil {
				return
			}
		}
		cancel(errors.New("a job was lost: its caller has waited for minutes"))
	}()

	var mu sync.Mutex // guards result
	var result Result
	began := time.Now()
	group, calling := errgroup.WithContext(ctx)
	for range callers {
		group.Go(func() error {
			var times []time.Duration
			for n := int(next.Add(1) - 1); more(n); n = int(next.Add(1) - 1) {
				start := time.Now()
				if err := call(calling, n); err != nil {
					return errors.Join(context.Cause(ctx), err)
				}
				times = append(times, time.Since(start))
			}
			mu.Lock()
			defer mu.Unlock()
			result.Times = append(result.Times, times...)
			return nil
		})
	}
	err := group.Wait()
	result.Took = time.Since(began)
	slices.Sort(result.Times)
	return result, err
}
