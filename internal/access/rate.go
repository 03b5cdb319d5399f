package access

import (
	"errors"
	"time"

	"golang.org/x/time/rate"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// ErrEnqueueRate is wrapped by the error that refuses a job because of its tenant's rate.
var ErrEnqueueRate = errors.New("slow down, or ask an owner to raise its enqueue_rate")

// Charge counts one job against the tenant's enqueue rate on this gateway. The job engine
// calls it for every enqueue.
//
// It returns a copy of p that has paid, and it never charges such a copy. So a caller that must
// know the answer before it enqueues can call Charge itself, and use the copy for that one job.
func (s *Service) Charge(p Principal) (Principal, error) {
	if p.enqueueRate == 0 || p.charged {
		return p, nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.takeToken(p); err != nil {
		return p, err
	}
	p.charged = true
	return p, nil
}

// takeToken is called with mu held.
func (s *Service) takeToken(p Principal) error {
	now, limit := time.Now(), rate.Limit(p.enqueueRate)
	limiter := s.limiters[p.TenantID]
	if limiter == nil {
		limiter = rate.NewLimiter(limit, int(p.enqueueRate))
		s.limiters[p.TenantID] = limiter
	} else if limiter.Limit() != limit {
		limiter.SetLimitAt(now, limit)
		limiter.SetBurstAt(now, int(p.enqueueRate))
	}
	if limiter.AllowN(now, 1) {
		return nil
	}
	wait := time.Duration((1-limiter.TokensAt(now))/float64(limit)*float64(time.Second)) + time.Millisecond
	return fault.New(fault.LimitExceeded,
		"the tenant may enqueue %d jobs a second; %w", p.enqueueRate, ErrEnqueueRate).After(wait)
}
