package quota

import (
	"container/list"
	"context"
	"sync"
)

// Semaphore makes a key wait when it holds its share of the tenant's slots. A slot that becomes free
// goes to the waiting key that holds the fewest, so a key never waits behind another key's queue.
// It is safe for concurrent use. Its user must bound the number of waiters.
type Semaphore struct {
	limit int

	mu   sync.Mutex // guards the fields below
	held ledger
	// waiting has a queue of channels for each tenant and key. No queue is empty.
	waiting map[string]map[string]*list.List
}

// NewSemaphore returns a Semaphore with so many slots for each tenant.
func NewSemaphore(limit int) *Semaphore {
	return &Semaphore{limit: limit, waiting: map[string]map[string]*list.List{}}
}

// Acquire waits for a slot, which the key holds until Release. It fails only if ctx ends.
func (s *Semaphore) Acquire(ctx context.Context, h Holder) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	s.mu.Lock()
	// Release serves every waiter that fits, so a key that fits has no waiter to overtake.
	if s.held.fits(s.limit, h, 1) {
		s.held.add(h, 1)
		s.mu.Unlock()
		return nil
	}
	granted := make(chan struct{})
	entry := s.queueOf(h).PushBack(granted)
	s.mu.Unlock()

	select {
	case <-granted:
		return nil
	case <-ctx.Done():
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	select {
	case <-granted:
		s.release(h)
	default:
		s.dequeue(h, entry)
	}
	return ctx.Err()
}

// Release gives back one slot.
func (s *Semaphore) Release(h Holder) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.release(h)
}

// Held is how many slots a key holds.
func (s *Semaphore) Held(h Holder) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.held.keys[h]
}

func (s *Semaphore) release(h Holder) {
	s.held.add(h, -1)
	for {
		// If the key that holds the fewest does not fit, no other key does.
		next, found := s.waiterWithFewest(h.Tenant)
		if !found || !s.held.fits(s.limit, next, 1) {
			return
		}
		s.held.add(next, 1)
		first := s.queueOf(next).Front()
		s.dequeue(next, first)
		close(first.Value.(chan struct{}))
	}
}

func (s *Semaphore) waiterWithFewest(tenant string) (best Holder, found bool) {
	for key := range s.waiting[tenant] {
		h := Holder{tenant, key}
		if !found || s.held.keys[h] < s.held.keys[best] {
			best, found = h, true
		}
	}
	return best, found
}

func (s *Semaphore) queueOf(h Holder) *list.List {
	if s.waiting[h.Tenant] == nil {
		s.waiting[h.Tenant] = map[string]*list.List{}
	}
	if s.waiting[h.Tenant][h.Key] == nil {
		s.waiting[h.Tenant][h.Key] = list.New()
	}
	return s.waiting[h.Tenant][h.Key]
}

func (s *Semaphore) dequeue(h Holder, entry *list.Element) {
	queue := s.queueOf(h)
	queue.Remove(entry)
	if queue.Len() == 0 {
		delete(s.waiting[h.Tenant], h.Key)
	}
	if len(s.waiting[h.Tenant]) == 0 {
		delete(s.waiting, h.Tenant)
	}
}
