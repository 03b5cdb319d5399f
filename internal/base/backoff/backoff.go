// Package backoff says how long to wait before trying again, and waits.
package backoff

import (
	"context"
	"math/rand/v2"
	"time"
)

// Policy is an exponential back-off. It holds no state: the caller counts failures.
type Policy struct {
	// First is the delay after one failure. It doubles with each further failure, up to Max.
	First, Max time.Duration
	// Jitter is the largest share of a delay, from 0 to 1, that is taken off at random.
	// It keeps callers that failed together from returning together.
	Jitter float64
}

// Delay returns how long to wait after a number of failures in a row.
func (p Policy) Delay(failures int) time.Duration {
	delay := p.First
	for n := 1; n < failures && 0 < delay && delay < p.Max; n++ {
		delay *= 2
	}
	delay = min(delay, p.Max)
	return delay - time.Duration(rand.Float64()*p.Jitter*float64(delay))
}

// Wait sleeps for the Delay. It returns the context's error if that ends first.
func (p Policy) Wait(ctx context.Context, failures int) error { return Sleep(ctx, p.Delay(failures)) }

// Sleep waits for a duration. It returns the context's error if that ends first.
func Sleep(ctx context.Context, d time.Duration) error {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-ctx.Done():
	case <-timer.C:
	}
	return ctx.Err()
}
