package audit

import (
	"context"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/store"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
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

// Now returns a cursor at the end of the log.
func (r *Reader) Now(ctx context.Context) (cursor string, err error) {
	at, err := r.end(ctx)
	if err != nil {
		return "", err
	}
	return at.cursor(), nil
}

// end returns the position after the last event of every partition.
func (r *Reader) end(ctx context.Context) (position, error) {
	var at position
	group, ctx := errgroup.WithContext(ctx)
	for p := range store.Partition(store.Partitions) {
		group.Go(func() error {
			_, log, err := r.store.Events(ctx, p, 0, 1)
			if err != nil {
				return err
			}
			at[p], err = r.offsetAt(ctx, p, log.Head)
			return err
		})
	}
	err := group.Wait()
	return at, err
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
