package quota

import (
	"maps"
	"sync"
	"time"

	"golang.org/x/time/rate"
)

// sweepInterval is how often Rates forgets the keys that have been idle.
const sweepInterval = time.Minute

// Rate is how often something may be done: Burst times at once, and then PerSecond times a second.
type Rate struct{ PerSecond, Burst int }

// Rates has a token bucket for each key and action. The zero value is ready, and safe for concurrent use.
type Rates struct {
	mu      sync.Mutex // guards the fields below
	buckets map[bucket]*rate.Limiter
	sweptAt time.Time
}

type bucket struct{ key, action string }

// Take counts one action of a key, and returns zero. If the key is over the rate, Take counts
// nothing, and returns how long the key must wait. One action must always have the same limit.
func (r *Rates) Take(key, action string, limit Rate) (wait time.Duration) {
	r.mu.Lock()
	defer r.mu.Unlock()
	now := time.Now()
	if now.Sub(r.sweptAt) >= sweepInterval {
		r.sweptAt = now
		// A full bucket is the same as a new one.
		maps.DeleteFunc(r.buckets, func(_ bucket, l *rate.Limiter) bool { return l.TokensAt(now) >= float64(l.Burst()) })
	}
	if r.buckets == nil {
		r.buckets = map[bucket]*rate.Limiter{}
	}
	limiter := r.buckets[bucket{key, action}]
	if limiter == nil {
		limiter = rate.NewLimiter(rate.Limit(limit.PerSecond), limit.Burst)
		r.buckets[bucket{key, action}] = limiter
	}
	return TakeToken(limiter, now, 0)
}

// TakeToken takes one token from a limiter if at least spare tokens are then left, and returns zero.
// Otherwise it returns how long that will take. The caller must keep others from using the limiter meanwhile.
func TakeToken(limiter *rate.Limiter, now time.Time, spare int) (wait time.Duration) {
	missing := float64(1+spare) - limiter.TokensAt(now)
	if missing <= 0 && limiter.AllowN(now, 1) {
		return 0
	}
	return time.Duration(missing/float64(limiter.Limit())*float64(time.Second)) + time.Millisecond
}
