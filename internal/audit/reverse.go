package audit

import (
	"context"

	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/store"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// ListBack is List from the newest event to the oldest that the store has. A page
// can be short, or even empty, while next is set.
func (r *Reader) ListBack(
	ctx context.Context, f Filter, token string, limit int,
) (events []*apiv1.Event, next string, err error) {
	f.Types, err = ParseTypes(f.Types)
	if err != nil {
		return nil, "", err
	}
	if token == "" {
		if token, err = r.Now(ctx); err != nil {
			return nil, "", err
		}
	}
	// In this direction an offset is the newest event that is still to be read, and 0 means that none
	// is left.
	at, err := parseCursor(token)
	if err != nil {
		return nil, "", err
	}
	if f.ServerID != "" { // All of a server's events are in one partition.
		p := store.PartitionOf(f.TenantID, f.ServerID)
		only := at[p]
		at = position{}
		at[p] = only
	}
	var backlogs [store.Partitions]backlog
	refill := func(ctx context.Context, p store.Partition) error {
		if len(backlogs[p].events) > 0 || at[p].seq == 0 {
			return nil
		}
		return r.fetchBack(ctx, p, &at[p], &backlogs[p])
	}
	if err := store.EachPartition(ctx, r.store, listPartitions(allPartitions), refill); err != nil {
		return nil, "", err
	}
	size := 0
	for examined := 0; examined < EventsExamined && len(events) < limit && size < paging.PageBytes; examined++ {
		var latest *backlog
		var from store.Partition
		for p := range store.Partition(store.Partitions) {
			if err := refill(ctx, p); err != nil {
				return nil, "", err
			}
			if b := &backlogs[p]; len(b.events) > 0 && (latest == nil || b.next.After(latest.next)) {
				latest, from = b, p
			}
		}
		if latest == nil {
			break
		}
		stored := latest.pop()
		at[from] = offset{seq: stored.Seq - 1}
		if e := f.Match(stored.Data); e != nil {
			e.Partition, e.Seq = uint32(from), stored.Seq
			allowed, err := f.allows(e)
			if err != nil {
				return nil, "", err
			}
			if allowed {
				events = append(events, e)
				size += len(stored.Data)
			}
		}
	}
	if at != (position{}) {
		next = at.cursor()
	}
	return events, next, nil
}

// fetchBack reads the events up to an offset. If there are none, it sets the offset to 0.
func (r *Reader) fetchBack(ctx context.Context, p store.Partition, at *offset, b *backlog) error {
	b.fetch = min(max(firstFetch, 4*b.fetch), largestFetch)
	events, _, err := r.store.Events(ctx, p, at.seq-min(at.seq, uint64(b.fetch)), b.fetch)
	if err != nil {
		return err
	}
	for len(events) > 0 && events[len(events)-1].Seq > at.seq {
		events = events[:len(events)-1]
	}
	b.events = events
	if len(events) == 0 {
		*at = offset{}
	} else {
		b.next = TimeOf(events[len(events)-1].Data)
	}
	return nil
}

// pop takes the newest event.
func (b *backlog) pop() store.Event {
	last := len(b.events) - 1
	e := b.events[last]
	b.events = b.events[:last]
	if last > 0 {
		b.next = TimeOf(b.events[last-1].Data)
	}
	return e
}
