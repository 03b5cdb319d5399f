package audit

import (
	"context"
	"strconv"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/base/remedy"
	"github.com/yakgate/yakgate/internal/store"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

const (
	// A page first fetches a few events of each partition. It fetches more each time it uses them up.
	firstFetch, largestFetch = 32, 512
	allPartitions            = 1<<store.Partitions - 1
)

// scan is one reader's progress through the log.
type scan struct {
	store  store.Store
	filter Filter
	at     position
	// fresh is set until the first page, if that starts at the oldest event.
	fresh bool
	// until, if set, is a position that the scan does not pass.
	until *position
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
func (w *scan) page(
	ctx context.Context, partitions uint32, limit int,
) (events []*apiv1.Event, unread uint32, err error) {
	size := 0
	unread, err = w.walk(ctx, partitions, func(p store.Partition, stored store.Event) (bool, error) {
		e, err := w.selected(p, stored)
		if e != nil {
			events = append(events, e)
			size += len(stored.Data) + len(e.Cursor)
		}
		return len(events) < limit && size < paging.PageBytes, err
	})
	if err != nil {
		return nil, 0, err
	}
	return events, unread, nil
}

// selected decodes the event that the scan has just passed. It returns nil if the filter rejects the event.
func (w *scan) selected(p store.Partition, stored store.Event) (*apiv1.Event, error) {
	e := w.filter.Match(stored.Data)
	if e == nil {
		return nil, nil
	}
	e.Partition, e.Seq = uint32(p), stored.Seq
	e.Cursor = w.at.cursor()
	if allowed, err := w.filter.allows(e); !allowed || err != nil {
		return nil, err
	}
	return e, nil
}

// walk passes the next events of the partitions whose bits are set, merged by time, and calls visit
// after each. It stops when visit returns false, or after EventsExamined events. It returns the bits of
// the partitions that have more.
func (w *scan) walk(
	ctx context.Context, partitions uint32, visit func(store.Partition, store.Event) (bool, error),
) (unread uint32, err error) {
	var backlogs [store.Partitions]backlog
	err = store.EachPartition(ctx, w.store, listPartitions(partitions), func(ctx context.Context, p store.Partition) error {
		return w.fetch(ctx, p, &backlogs[p])
	})
	if err != nil {
		return 0, err
	}
	w.fresh = false
	for examined, wanted := 0, true; wanted && examined < EventsExamined; examined++ {
		p, b := earliest(&backlogs)
		if b == nil {
			break
		}
		stored := b.events[0]
		w.at[p] = offsetOf(stored)
		wanted, err = visit(p, stored)
		if err != nil {
			return 0, err
		}
		b.events = b.events[1:]
		if len(b.events) > 0 {
			b.next = TimeOf(b.events[0].Data)
		} else if stored.Seq < b.head {
			if err := w.fetch(ctx, p, b); err != nil {
				return 0, err
			}
		}
	}
	for p, b := range backlogs {
		if len(b.events) > 0 {
			unread |= 1 << p
		}
	}
	return unread, nil
}

// listPartitions returns the partitions whose bits are set.
func listPartitions(bits uint32) (partitions []store.Partition) {
	for p := range store.Partition(store.Partitions) {
		if bits&(1<<p) != 0 {
			partitions = append(partitions, p)
		}
	}
	return partitions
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
	b.events, b.head = events, log.Head
	if w.fresh {
		w.at[p] = offset{seq: log.Trimmed}
	} else if b.events, err = following(p, at, events, log); err != nil {
		return err
	}
	if w.until != nil {
		until := w.until[p]
		b.head = min(b.head, until.seq)
		for len(b.events) > 0 && b.events[len(b.events)-1].Seq > until.seq {
			b.events = b.events[:len(b.events)-1]
		}
		// Two offsets of one event can differ, because a checksum may be missing or come from v0.1.0.
		// Take the form that until has, so that the caller can compare the two positions.
		gone := len(events) == 0 || events[0].Seq != until.seq
		if w.at[p].seq == until.seq && (gone || until.identifies(events[0])) {
			w.at[p] = until
		}
	}
	if len(b.events) > 0 {
		b.next = TimeOf(b.events[0].Data)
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
