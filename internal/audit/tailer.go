package audit

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/yakgate/yakgate/internal/base/backoff"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/notify"
	"github.com/yakgate/yakgate/internal/store"
)

const (
	// hintPause lets the hints of a busy log accumulate, so that one read serves them all.
	hintPause = 10 * time.Millisecond
	// failurePause is the least time between a failed read and the next one.
	failurePause = 250 * time.Millisecond
)

// Tailer is a gateway's one reader of the end of the log. It queues each new event for the subscribers
// of the event's tenant, and never waits for a subscriber. It reads nothing while nobody follows the log.
type Tailer struct {
	reader *Reader
	// wake tells Run that hinted or followers has changed, or that a follower waits for a round.
	wake notify.Signal
	// hinted has the bits of the partitions that the next round must read.
	hinted atomic.Uint32
	// followers counts the calls of Follow that have not returned.
	followers atomic.Int64

	mu sync.Mutex // guards the fields below, and the fields of subscription that are marked so
	// tailing is set while at is valid. There are no subscriptions at other times.
	tailing bool
	// at is the position up to which events have been queued.
	at       position
	byTenant map[string]map[*subscription]struct{}
	round    *round
}

// round is one read of the log by the Tailer. err may be read once done is closed.
type round struct {
	done chan struct{}
	err  error
}

// NewTailer returns a Tailer that is safe for concurrent use. Its followers get events only while Run runs.
func NewTailer(s store.Store) *Tailer {
	return &Tailer{
		reader: NewReader(s), wake: notify.New(),
		byTenant: map[string]map[*subscription]struct{}{}, round: &round{done: make(chan struct{})},
	}
}

// Run reads the log whenever it has followers, until ctx ends.
func (t *Tailer) Run(ctx context.Context) error {
	for ctx.Err() == nil {
		select {
		case <-ctx.Done():
			continue
		case <-t.wake:
		}
		err := t.tail(ctx)
		if fault.Is(err, fault.Expired) || fault.Is(err, fault.Conflict) {
			// The log was trimmed past the Tailer's position, or went back. Each follower learns from
			// the store whether that affects its own cursor.
			err = nil
		}
		t.stopTailing(err)
		if err != nil {
			_ = backoff.Sleep(ctx, failurePause) // The loop's condition sees the end of ctx.
		}
	}
	return nil
}

// tail follows the log from its present end, until a read fails or no follower is left.
func (t *Tailer) tail(ctx context.Context) error {
	if t.followers.Load() == 0 {
		return nil
	}
	for p := range store.Partition(store.Partitions) {
		defer t.reader.store.Subscribe(p, store.LogTopic, func(store.Wake) { t.hint(1 << p) })()
	}
	end, err := t.reader.end(ctx)
	if err != nil {
		return err
	}
	t.startTailing(end)
	w := &scan{store: t.reader.store, at: end}
	poll := time.NewTicker(EventPoll)
	defer poll.Stop()
	for unread := uint32(0); ; {
		polled := false
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-poll.C:
			polled, unread = true, allPartitions
		case <-t.wake:
			if unread == 0 {
				time.Sleep(hintPause)
			}
		}
		if t.followers.Load() == 0 {
			return nil
		}
		unread, err = w.walk(ctx, unread|t.hinted.Swap(0), func(p store.Partition, e store.Event) (bool, error) {
			t.publish(p, e, w.at[p])
			return true, nil
		})
		if err != nil {
			return err
		}
		t.finishRound(polled)
		if unread != 0 {
			t.wake.Notify()
		}
	}
}

// hint makes the Tailer read the partitions whose bits are set.
func (t *Tailer) hint(partitions uint32) {
	t.hinted.Or(partitions)
	t.wake.Notify()
}

// publish moves the Tailer past an event, and queues the event for its tenant's subscriptions. It ends a
// subscription whose queue is full just before the event.
func (t *Tailer) publish(p store.Partition, e store.Event, at offset) {
	tenantID := tenantOf(e.Data)
	t.mu.Lock()
	defer t.mu.Unlock()
	if subscriptions := t.byTenant[string(tenantID)]; len(subscriptions) > 0 {
		queued := &queuedEvent{partition: p, event: e, after: t.at}
		queued.after[p] = at
		for s := range subscriptions {
			if !s.push(queued) {
				s.end(nil)
			}
		}
	}
	t.at[p] = at
}

func (t *Tailer) startTailing(at position) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.tailing = true
	t.at = at
	t.nextRound(nil)
}

// finishRound wakes every subscriber after a poll, so that the cursors of idle ones keep up with the log.
func (t *Tailer) finishRound(polled bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.nextRound(nil)
	if !polled {
		return
	}
	for _, subscriptions := range t.byTenant {
		for s := range subscriptions {
			s.ready.Notify()
		}
	}
}

// stopTailing ends every subscription. The followers return err, or subscribe again if it is nil.
func (t *Tailer) stopTailing(err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.tailing = false
	t.nextRound(err)
	for _, subscriptions := range t.byTenant {
		for s := range subscriptions {
			s.end(err)
		}
	}
}

// nextRound releases the followers that wait for the current round. Its caller holds mu.
func (t *Tailer) nextRound(err error) {
	t.round.err = err
	close(t.round.done)
	t.round = &round{done: make(chan struct{})}
}

// awaitRound asks for a read of the partitions whose bits are set, and waits until a round has ended.
// That can be a round that was already under way, so the caller checks again what it waits for.
func (t *Tailer) awaitRound(ctx context.Context, partitions uint32) error {
	t.mu.Lock()
	r := t.round
	t.mu.Unlock()
	t.hint(partitions)
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-r.done:
		return r.err
	}
}
