package audit

import (
	"cmp"
	"context"

	"github.com/yakgate/yakgate/internal/base/paging"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// Page is a run of the events that a follower's filter selects. It may have none.
type Page struct {
	Events []*apiv1.Event
	// Next is the cursor after the page.
	Next string
	// More is set if the follower may still be behind the end of the log.
	More bool
}

// Watch sends what Reader.List would return, and then follows the log. It returns the error of ctx, send
// or the store. A cursor that the log cannot serve fails as it does in Reader.List.
func (t *Tailer) Watch(ctx context.Context, f Filter, cursor string, send func(*apiv1.Event) error) error {
	return t.Follow(ctx, f, cursor, func(page Page) error {
		for _, e := range page.Events {
			if err := send(e); err != nil {
				return err
			}
		}
		return nil
	})
}

// Follow is Watch, but delivers pages. It delivers an empty page at each of the Tailer's polls and when
// ctx ends, so that the caller's cursor keeps up with a log in which nothing matches. deliver may take as
// long as it needs. Follow calls the store only while it is behind the Tailer.
func (t *Tailer) Follow(ctx context.Context, f Filter, cursor string, deliver func(Page) error) error {
	w, err := t.reader.newScan(f, cursor)
	if err != nil {
		return err
	}
	t.followers.Add(1)
	defer t.wake.Notify()
	defer t.followers.Add(-1)
	follower := &follower{tailer: t, scan: w, deliver: deliver}
	for err == nil {
		err = cmp.Or(follower.follow(ctx), ctx.Err())
	}
	return err
}

// follower is one call of Follow. It reads the store up to where its subscription starts, and then takes
// its events from the subscription.
type follower struct {
	tailer  *Tailer
	scan    *scan
	deliver func(Page) error
}

// follow delivers pages for as long as one subscription lasts. It returns nil if another one is needed.
func (f *follower) follow(ctx context.Context) error {
	s, err := f.tailer.subscribe(ctx, f.scan.filter.TenantID)
	if err != nil {
		return err
	}
	defer s.cancel()
	if err := f.catchUp(ctx, &s.start); err != nil {
		return err
	}
	// The queue is used only from exactly its start, checksums included. A follower that was ahead and
	// skipped queued events by their numbers would lose events if the log had gone back in between.
	if partitions := f.scan.at.differences(&s.start); partitions != 0 {
		return f.tailer.awaitRound(ctx, partitions)
	}
	return f.consume(ctx, s)
}

// catchUp delivers the events up to a position from the store. It reads only the partitions in which the
// follower is somewhere else, and checks there that the store still has the follower's history.
func (f *follower) catchUp(ctx context.Context, until *position) error {
	w := f.scan
	w.until = until
	partitions := w.at.differences(until)
	if w.fresh {
		partitions = allPartitions
	}
	for partitions != 0 && ctx.Err() == nil {
		events, unread, err := w.page(ctx, partitions, paging.PageSize)
		if err != nil {
			return err
		}
		if err := f.deliver(Page{Events: events, Next: w.at.cursor(), More: true}); err != nil {
			return err
		}
		partitions = unread
	}
	return ctx.Err()
}

// consume delivers a subscription's events until the subscription or ctx ends.
func (f *follower) consume(ctx context.Context, s *subscription) error {
	for {
		queued, through, ended := s.take()
		if ctx.Err() != nil && len(queued) > 0 {
			return ctx.Err()
		}
		page := Page{Next: through.cursor(), More: ended != nil}
		for _, q := range queued {
			f.scan.at = q.after
			e, err := f.scan.selected(q.partition, q.event)
			if err != nil {
				return err
			}
			if e != nil {
				page.Events = append(page.Events, e)
			}
		}
		f.scan.at = through
		if err := cmp.Or(f.deliver(page), ctx.Err()); err != nil {
			return err
		}
		if ended != nil {
			return ended.err
		}
		select {
		case <-ctx.Done():
		case <-s.ready:
		}
	}
}
