package access

import (
	"context"
	"errors"
	"time"

	"golang.org/x/time/rate"

	"github.com/yakgate/yakgate/internal/base/backoff"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/quota"
)

// ErrEnqueueRate is wrapped by the error that refuses a job because of its tenant's rate.
var ErrEnqueueRate = errors.New("slow down, or ask an owner to raise its enqueue_rate")

// Holder is whom a quota charges for what the principal holds.
func (p Principal) Holder() quota.Holder { return quota.Holder{Tenant: p.TenantID, Key: p.KeyID} }

// EnqueueRate is how many jobs a second the principal's tenant may enqueue. Zero means no limit.
func (p Principal) EnqueueRate() int { return int(p.enqueueRate) }

// Charge counts one job against the tenant's enqueue rate on this gateway. The job engine
// calls it for every enqueue.
//
// It returns a copy of p that has paid, and it never charges such a copy. So a caller that must
// know the answer before it enqueues can call Charge itself, and use the copy for that one job.
func (s *Service) Charge(p Principal) (Principal, error) {
	if p.enqueueRate == 0 || p.charged {
		return p, nil
	}
	if err := s.takeToken(p, 0); err != nil {
		return p, err
	}
	p.charged = true
	return p, nil
}

// ChargeRead counts a job that a read of p's causes against the tenant's enqueue rate. It waits for
// the rate until ctx ends, and then returns the refusal.
//
// A read never takes the last half of the tenant's burst. So a viewer who reads in a loop gets only the
// rate that the tenant's enqueues leave unused.
func (s *Service) ChargeRead(ctx context.Context, p Principal) error {
	if p.enqueueRate == 0 {
		return nil
	}
	for {
		err := s.takeToken(p, p.EnqueueRate()/2)
		if err == nil || backoff.Sleep(ctx, fault.From(err).RetryAfter()) != nil {
			return err
		}
	}
}

// takeToken takes one of the tenant's tokens, if that leaves at least spare.
func (s *Service) takeToken(p Principal, spare int) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	now, limit := time.Now(), rate.Limit(p.enqueueRate)
	limiter := s.limiters[p.TenantID]
	if limiter == nil {
		limiter = rate.NewLimiter(limit, int(p.enqueueRate))
		s.limiters[p.TenantID] = limiter
	} else if limiter.Limit() != limit {
		limiter.SetLimitAt(now, limit)
		limiter.SetBurstAt(now, int(p.enqueueRate))
	}
	wait := quota.TakeToken(limiter, now, spare)
	if wait == 0 {
		return nil
	}
	return fault.New(fault.LimitExceeded,
		"the tenant may enqueue %d jobs a second; %w", p.enqueueRate, ErrEnqueueRate,
	).With(quota.Detail, "enqueue_rate").After(wait)
}
