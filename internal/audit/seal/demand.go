package seal

import (
	"context"
	"sync/atomic"

	"github.com/yakgate/yakgate/internal/audit/archive"
	"github.com/yakgate/yakgate/internal/store/recordv1"
)

// demand orders the receipts and exports that need a partition sealed now. Only one of them at a
// time asks for the partition's lock, so a round of sealing or trimming waits behind at most one.
// Those that wait meanwhile share the next seal, so their number adds no commits.
type demand struct {
	// begun counts the seals that have been begun on demand.
	begun atomic.Uint64

	// lock guards the fields below. It is a channel so that a waiter can give up.
	lock chan struct{}
	// number is the value of begun for the latest seal that succeeded.
	number  uint64
	seal    *recordv1.Seal
	history *archive.History
}

// sealNow seals every event so far, even if another gateway owns the partition. It returns the seal,
// and the history that the folder then holds. Callers share both, and must change neither.
func (s *partitionSealer) sealNow(ctx context.Context) (seal *recordv1.Seal, h *archive.History, err error) {
	d := &s.demand
	begunBefore := d.begun.Load()
	select {
	case d.lock <- struct{}{}:
		defer func() { <-d.lock }()
	case <-ctx.Done():
		return nil, nil, ctx.Err()
	}
	if d.number > begunBefore { // That seal began after this call, so it has every event that the caller knows of.
		return d.seal, d.history, nil
	}
	number := d.begun.Add(1)
	err = s.withLock(ctx, true, func() error {
		if err := s.extend(ctx); err != nil {
			return err
		}
		seal = s.seal
		h, err = s.folder.History(seal.GetHead())
		return err
	})
	if err != nil {
		return nil, nil, err
	}
	d.number = number
	d.seal, d.history = seal, h
	return seal, h, nil
}
