package listen

import (
	"cmp"
	"container/list"
	"context"
	"sync"
)

// Slots is a semaphore that is fair among owners. One owner may hold every slot while nobody else
// wants one. Owners that wait are served in turn, however many waiters each has. A waiter is a
// connection's request, so the limits on connections bound the queues.
type Slots struct {
	size int

	mu      sync.Mutex // guards the fields below
	held    map[*slot]struct{}
	tally   tally
	granted int64
	// turns holds a *queue for each owner that has waiters. The first is served next.
	turns  list.List
	queues map[Owner]*queue
}

type slot struct {
	holding holding
	// order is greater for a slot that was granted later.
	order   int64
	reclaim func()
	// ready is closed when the slot is granted to a waiter.
	ready chan struct{}
}

// queue holds one owner's waiters, as *slot, oldest first.
type queue struct {
	owner   Owner
	waiters list.List
	turn    *list.Element
}

// NewSlots returns a semaphore with the given number of slots.
func NewSlots(size int) *Slots {
	return &Slots{size: size, held: map[*slot]struct{}{}, queues: map[Owner]*queue{}}
}

// TryAcquire takes a slot without waiting. The caller must call release, and may call it again.
//
// If reclaim is not nil, the slot can be taken away: when no slot is free, a newcomer gets the newest
// slot of the owner that has the most, if that owner has more than the newcomer would. The newcomer
// then calls the slot's reclaim, which must end the slot's use without blocking.
func (s *Slots) TryAcquire(owner Owner, reclaim func()) (release func(), ok bool) {
	want := &slot{reclaim: reclaim}
	s.mu.Lock()
	victim, ok := s.take(want, owner)
	s.mu.Unlock()
	if victim != nil {
		victim.reclaim()
	}
	return func() { s.release(want) }, ok
}

// Acquire is like TryAcquire, but it waits for a slot until ctx ends. A slot that can be had at once is
// taken even if ctx has ended.
func (s *Slots) Acquire(ctx context.Context, owner Owner, reclaim func()) (release func(), ok bool) {
	want := &slot{reclaim: reclaim}
	release = func() { s.release(want) }
	s.mu.Lock()
	if victim, ok := s.take(want, owner); ok {
		s.mu.Unlock()
		if victim != nil {
			victim.reclaim()
		}
		return release, true
	}
	want.ready = make(chan struct{})
	q := s.queues[owner]
	if q == nil {
		q = &queue{owner: owner}
		q.turn = s.turns.PushBack(q)
		s.queues[owner] = q
	}
	waiter := q.waiters.PushBack(want)
	s.mu.Unlock()

	select {
	case <-want.ready:
		return release, true
	case <-ctx.Done():
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	ok = want.order != 0 // The slot may have been granted since ctx ended.
	if !ok {
		s.dequeue(q, waiter)
	}
	return release, ok
}

// take grants a slot if one is free or can be reclaimed. It returns the reclaimed slot, if there is one.
func (s *Slots) take(want *slot, owner Owner) (victim *slot, ok bool) {
	s.grant(want, owner)
	if len(s.held) <= s.size {
		return nil, true
	}
	victim = want
	for other := range s.held {
		more := cmp.Or(other.holding.compareCounts(victim.holding), cmp.Compare(other.order, victim.order)) > 0
		if more && other.reclaim != nil {
			victim = other
		}
	}
	s.revoke(victim)
	if victim == want {
		want.order = 0
		return nil, false
	}
	return victim, true
}

func (s *Slots) grant(granted *slot, owner Owner) {
	s.granted++
	granted.order = s.granted
	granted.holding = s.tally.add(owner)
	s.held[granted] = struct{}{}
}

func (s *Slots) revoke(held *slot) {
	delete(s.held, held)
	s.tally.remove(held.holding)
}

func (s *Slots) dequeue(q *queue, waiter *list.Element) {
	q.waiters.Remove(waiter)
	if q.waiters.Len() == 0 {
		s.turns.Remove(q.turn)
		delete(s.queues, q.owner)
	}
}

func (s *Slots) release(released *slot) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, held := s.held[released]; !held {
		return
	}
	s.revoke(released)
	if s.turns.Len() == 0 {
		return
	}
	q := s.turns.Front().Value.(*queue)
	s.turns.MoveToBack(q.turn)
	waiter := q.waiters.Front()
	s.dequeue(q, waiter)
	next := waiter.Value.(*slot)
	s.grant(next, q.owner)
	close(next.ready)
}
