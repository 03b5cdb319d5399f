package audit

import (
	"context"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/notify"
	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/base/remedy"
	"github.com/yakgate/yakgate/internal/store"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

const (
	// A page first fetches a few events of each partition. It fetches more each time it uses them up.
	firstFetch, largestFetch = 32, 512
	// watchPause lets the hints of a busy log accumulate, so that one read serves them all.
	watchPause    = 10 * time.Millisecond
	allPartitions = 1<<store.Partitions - 1
)

// Reader reads the events that are still in the store, as one stream. It never
// skips an event silently: a cursor behind what retention has dropped gets
// ERR_EXPIRED, and one from a history that the store has lost gets ERR_CONFLICT.
type Reader struct{ store store.Store }

// NewReader returns a Reader that is safe for concurrent use.
func NewReader(s store.Store) *Reader { return &Reader{s} }

// List returns the events after a cursor, or from the oldest if it is empty. They
// are merged by time, and each partition's keep their order. next is always set.
// A page can be short, or even empty, while more is true.
func (r *Reader) List(
	ctx context.Context, f Filter, cursor string, limit int,
) (events []*apiv1.Event, next string, more bool, err error) {
	w, err := r.newScan(f, cursor)
	if err != nil {
		return nil, "", false, err
	}
	events, unread, err := w.page(ctx, allPartitions, paging.Size(int32(max(0, min(limit, paging.PageSize)))))
	if err != nil {
		return nil, "", false, err
	}
	return events, w.at.cursor(), unread != 0, nil
}

// Watch sends what List would return, and then follows the log. It returns the
// error of ctx, send or the store.
func (r *Reader) Watch(ctx context.Context, f Filter, cursor string, send func(*apiv1.Event) error) error {
	return r.Follow(ctx, f, cursor, func(events []*apiv1.Event, _ string, _ bool) error {
		for _, e := range events {
			if err := send(e); err != nil {
				return err
			}
		}
		return nil
	})
}

// Follow is Watch, but delivers pages as List returns them. It delivers a page at every poll, even an
// empty one, so that the caller's cursor keeps up with a log in which nothing matches.
func (r *Reader) Follow(
	ctx context.Context, f Filter, cursor string, page func(events []*apiv1.Event, next string, more bool) error,
) error {
	w, err := r.newScan(f, cursor)
	if err != nil {
		return err
	}
	var hinted atomic.Uint32
	wake := notify.New()
	for p := range store.Partition(store.Partitions) {
		defer r.store.Subscribe(p, store.LogTopic, func(store.Wake) {
			hinted.Or(1 << p)
			wake.Notify()
		})()
	}
	poll := time.NewTicker(EventPoll)
	defer poll.Stop()
	for unread := uint32(allPartitions); ctx.Err() == nil; {
		var events []*apiv1.Event
		events, unread, err = w.page(ctx, unread|hinted.Swap(0), paging.PageSize)
		if err != nil {
			return err
		}
		if err := page(events, w.at.cursor(), unread != 0); err != nil {
			return err
		}
		if unread != 0 {
			unread = allPartitions // The poll is not read while catching up, so read every partition.
			continue
		}
		select {
		case <-ctx.Done():
		case <-poll.C:
			unread = allPartitions
		case <-wake:
			time.Sleep(watchPause)
		}
	}
	return ctx.Err()
}

// Now returns a cursor at the end of the log.
func (r *Reader) Now(ctx context.Context) (cursor string, err error) {
	var at position
	for p := range store.Partition(store.Partitions) {
		_, log, err := r.store.Events(ctx, p, 0, 1)
		if err != nil {
			return "", err
		}
		at[p], err = r.offsetAt(ctx, p, log.Head)
		if err != nil {
			return "", err
		}
	}
	return at.cursor(), nil
}

// Repair makes a cursor usable again. In a partition where retention has passed the cursor, Repair
// moves it to the oldest event and sets gap. In a partition where the store went back, Repair moves it
// to just before the first event at or after since.
func (r *Reader) Repair(ctx context.Context, cursor string, since time.Time) (repaired string, gap bool, err error) {
	at, err := parseCursor(cursor)
	if err != nil {
		return "", false, err
	}
	for p := range store.Partition(store.Partitions) {
		events, log, err := r.store.Events(ctx, p, max(at[p].seq, 1)-1, 1)
		if err != nil {
			return "", false, err
		}
		if _, err := following(p, at[p], events, log); err == nil {
			continue
		}
		gap = gap || at[p].seq < log.Trimmed
		low := log.Trimmed
		for high := min(log.Head, at[p].seq); low < high; {
			middle := low + (high-low)/2
			if events, _, err = r.store.Events(ctx, p, middle, 1); err != nil {
				return "", false, err
			}
			if len(events) > 0 && TimeOf(events[0].Data).Before(since) {
				low = middle + 1
			} else {
				high = middle
			}
		}
		at[p], err = r.offsetAt(ctx, p, low)
		if err != nil {
			return "", false, err
		}
	}
	return at.cursor(), gap, nil
}

func (r *Reader) offsetAt(ctx context.Context, p store.Partition, seq uint64) (offset, error) {
	if seq == 0 {
		return offset{}, nil
	}
	events, _, err := r.store.Events(ctx, p, seq-1, 1)
	if err != nil || len(events) == 0 || events[0].Seq != seq {
		return offset{seq: seq}, err
	}
	return offsetOf(events[0]), nil
}

// scan is one reader's progress through the log.
type scan struct {
	store  store.Store
	filter Filter
	at     position
	// fresh is set until the first page, if that starts at the oldest event.
	fresh bool
}

func (r *Reader) newScan(f Filter, cursor string) (*scan, error) {
	var err error
	f.Types, err = ParseTypes(f.Types)
	if err != nil {
		return nil, err
	}
	w := &scan{store: r.store, filter: f, fresh: cursor == ""}
	if !w.fresh {
		w.at, err = parseCursor(cursor)
	}
	return w, err
}

// backlog is what a page has fetched of one partition and not yet passed.
type backlog struct {
	events []store.Event
	next   time.Time // of events[0]
	fetch  int
	head   uint64
}

// page reads the next events of the partitions whose bits are set. It also returns the bits of the
// partitions that have more.
func (w *scan) page(ctx context.Context, partitions uint32, limit int) (events []*apiv1.Event, unread uint32, err error) {
	var backlogs [store.Partitions]backlog
	for p := range store.Partition(store.Partitions) {
		if partitions&(1<<p) != 0 {
			if err := w.fetch(ctx, p, &backlogs[p]); err != nil {
				return nil, 0, err
			}
		}
	}
	w.fresh = false
	size := 0
	for examined := 0; examined < EventsExamined && len(events) < limit && size < paging.PageBytes; examined++ {
		p, b := earliest(&backlogs)
		if b == nil {
			break
		}
		stored := b.events[0]
		w.at[p] = offsetOf(stored)
		if e := w.filter.Match(stored.Data); e != nil {
			e.Partition, e.Seq = uint32(p), stored.Seq
			e.Cursor = w.at.cursor()
			allowed, err := w.filter.allows(e)
			if err != nil {
				return nil, 0, err
			}
			if allowed {
				events = append(events, e)
				size += len(stored.Data) + len(e.Cursor)
			}
		}
		b.events = b.events[1:]
		if len(b.events) > 0 {
			b.next = TimeOf(b.events[0].Data)
		} else if stored.Seq < b.head {
			if err := w.fetch(ctx, p, b); err != nil {
				return nil, 0, err
			}
		}
	}
	for p, b := range backlogs {
		if len(b.events) > 0 {
			unread |= 1 << p
		}
	}
	return events, unread, nil
}

func earliest(backlogs *[store.Partitions]backlog) (p store.Partition, first *backlog) {
	for i := range backlogs {
		if b := &backlogs[i]; len(b.events) > 0 && (first == nil || b.next.Before(first.next)) {
			p, first = store.Partition(i), b
		}
	}
	return p, first
}

func (w *scan) fetch(ctx context.Context, p store.Partition, b *backlog) error {
	b.fetch = min(max(firstFetch, 4*b.fetch), largestFetch)
	at := w.at[p]
	events, log, err := w.store.Events(ctx, p, max(at.seq, 1)-1, b.fetch)
	if err != nil {
		return err
	}
	if w.fresh {
		w.at[p] = offset{seq: log.Trimmed}
	} else if events, err = following(p, at, events, log); err != nil {
		return err
	}
	b.events = events
	b.head = log.Head
	if len(events) > 0 {
		b.next = TimeOf(events[0].Data)
	}
	return nil
}

// following checks that the store still has the history that an offset is from, and returns the events
// after the offset. events must have been read starting with the event at the offset.
func following(p store.Partition, at offset, events []store.Event, log store.Log) ([]store.Event, error) {
	if at.seq < log.Trimmed {
		return nil, remedy.CursorTooOld.Of(fault.New(fault.Expired,
			"the cursor is too old: retention has dropped events %d to %d of partition %d; start again without a cursor",
			at.seq+1, log.Trimmed, p)).With("partition", strconv.Itoa(int(p)))
	}
	same := at.seq <= log.Head
	if len(events) > 0 && events[0].Seq == at.seq {
		same = at.identifies(events[0])
		events = events[1:]
	}
	if !same {
		return nil, fault.New(fault.Conflict,
			"the store no longer has event %d of partition %d, which the cursor follows: "+
				"it went back in time (a failover or a restore), or is another one; start again without a cursor",
			at.seq, p).With("partition", strconv.Itoa(int(p)))
	}
	return events, nil
}
