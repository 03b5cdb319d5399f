package audit

import (
	"context"

	"github.com/yakgate/yakgate/internal/base/notify"
	"github.com/yakgate/yakgate/internal/store"
)

// queuedEvent is an event that the Tailer has read. It never changes, so subscriptions share it.
type queuedEvent struct {
	partition store.Partition
	event     store.Event
	after     position
}

// subscription is a bounded queue of every event that a tenant has after the position start.
type subscription struct {
	tailer   *Tailer
	tenantID string
	start    position
	// ready is notified when take may have something new.
	ready notify.Signal

	// The Tailer's mu guards the fields below.
	queue []*queuedEvent
	bytes int
	ended *ending
}

// ending says where and why the Tailer stopped filling a subscription's queue.
type ending struct {
	at position
	// err is nil if the subscriber can go on by reading the store.
	err error
}

// subscribe starts a subscription at the Tailer's position. It waits until the Tailer has one.
func (t *Tailer) subscribe(ctx context.Context, tenantID string) (*subscription, error) {
	s := &subscription{tailer: t, tenantID: tenantID, ready: notify.New()}
	for !s.register() {
		if err := t.awaitRound(ctx, 0); err != nil {
			return nil, err
		}
	}
	return s, nil
}

func (s *subscription) register() bool {
	t := s.tailer
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.tailing {
		return false
	}
	if t.byTenant[s.tenantID] == nil {
		t.byTenant[s.tenantID] = map[*subscription]struct{}{}
	}
	t.byTenant[s.tenantID][s] = struct{}{}
	s.start = t.at
	return true
}

// push queues an event, and returns false if there is no room. Its caller holds the Tailer's mu.
func (s *subscription) push(e *queuedEvent) bool {
	if len(s.queue) == SubscriberEvents || s.bytes+len(e.event.Data) > SubscriberBytes {
		return false
	}
	s.queue = append(s.queue, e)
	s.bytes += len(e.event.Data)
	s.ready.Notify()
	return true
}

// take empties the queue. The tenant has no further event up to the position through.
func (s *subscription) take() (events []*queuedEvent, through position, ended *ending) {
	s.tailer.mu.Lock()
	defer s.tailer.mu.Unlock()
	events = s.queue
	s.queue, s.bytes = nil, 0
	if s.ended != nil {
		return events, s.ended.at, s.ended
	}
	return events, s.tailer.at, nil
}

// end stops the subscription at the Tailer's position, and keeps what is queued. Its caller holds the
// Tailer's mu.
func (s *subscription) end(err error) {
	t := s.tailer
	s.ended = &ending{at: t.at, err: err}
	delete(t.byTenant[s.tenantID], s)
	if len(t.byTenant[s.tenantID]) == 0 {
		delete(t.byTenant, s.tenantID)
	}
	s.ready.Notify()
}

func (s *subscription) cancel() {
	s.tailer.mu.Lock()
	defer s.tailer.mu.Unlock()
	s.end(nil)
}
