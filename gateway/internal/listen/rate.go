package listen

import (
	"sync"
	"time"

	"golang.org/x/time/rate"
)

// SharedRate is a rate limit that one owner cannot use up for the others. One owner may use all of it
// while nobody else wants any. Once it is used up, an owner that has lately had at most half as much as
// the busiest owner goes first, and the others wait that much longer. Up to half of the rate goes first.
type SharedRate struct {
	mu sync.Mutex // guards the fields below
	// all counts every event, and ahead counts those that go first.
	all, ahead *rate.Limiter
	// recent has the uses since the start of the current period, and those of the period before it.
	recent      [2]uses
	periodStart time.Time
}

type uses struct {
	byOwner map[Owner]int
	most    int
}

// NewSharedRate returns a limit of perSecond events a second, with a burst of as many.
func NewSharedRate(perSecond int) *SharedRate {
	return &SharedRate{
		all:   rate.NewLimiter(rate.Limit(perSecond), perSecond),
		ahead: rate.NewLimiter(rate.Limit(perSecond)/2, max(perSecond/2, 1)),
	}
}

// Allow reports whether an event may happen now.
func (r *SharedRate) Allow(owner Owner) bool {
	_, ok := r.Reserve(owner, 0)
	return ok
}

// Reserve returns how long an event must wait. If that is longer than maxWait, nothing is reserved and ok is false.
func (r *SharedRate) Reserve(owner Owner, maxWait time.Duration) (wait time.Duration, ok bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	now := time.Now()
	r.forgetOldUses(now)
	missing := max(1-r.all.TokensAt(now), 0)
	wait = time.Duration(missing / float64(r.all.Limit()) * float64(time.Second))
	current, previous := &r.recent[0], &r.recent[1]
	used := max(current.byOwner[owner], previous.byOwner[owner])
	if wait > 0 && 2*(used+1) <= max(current.most, previous.most) && r.ahead.AllowN(now, 1) {
		wait = 0
	}
	if wait > maxWait {
		return wait, false
	}
	r.all.ReserveN(now, 1)
	current.byOwner[owner]++
	current.most = max(current.most, current.byOwner[owner])
	return wait, true
}

func (r *SharedRate) forgetOldUses(now time.Time) {
	age := now.Sub(r.periodStart)
	if age < RateMemory {
		return
	}
	r.recent = [2]uses{{byOwner: map[Owner]int{}}, r.recent[0]}
	if age >= 2*RateMemory {
		r.recent[1] = uses{}
	}
	r.periodStart = now
}
