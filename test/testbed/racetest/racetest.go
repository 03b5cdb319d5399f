// Package racetest makes two gateways race for the last place under a limit.
package racetest

import (
	"context"
	"sync"
	"testing"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
)

// ForLastPlace calls create twice at once, each time with its own view of a store. Neither call can
// commit until both have tried to, so both have counted the same records. The test fails unless one
// call succeeds and the other is refused with ERR_LIMIT_EXCEEDED.
func ForLastPlace(t testing.TB, s store.Store, create func(gateway int, s store.Store) error) {
	t.Helper()
	var errs [2]error
	var counted, running sync.WaitGroup
	counted.Add(len(errs))
	for i := range errs {
		view := &heldStore{Store: s, counted: &counted, arrive: sync.OnceFunc(counted.Done)}
		running.Go(func() {
			defer view.arrive() // a call that never commits must not hold the other
			errs[i] = create(i, view)
		})
	}
	running.Wait()
	won := func(first, second error) bool { return first == nil && fault.Is(second, fault.LimitExceeded) }
	if !won(errs[0], errs[1]) && !won(errs[1], errs[0]) {
		t.Errorf("two calls raced for the last place, and got %v and %v", errs[0], errs[1])
	}
}

type heldStore struct {
	store.Store
	counted *sync.WaitGroup
	arrive  func()
}

func (s *heldStore) Commit(ctx context.Context, c store.Commit) error {
	s.arrive()
	s.counted.Wait()
	return s.Store.Commit(ctx, c)
}
