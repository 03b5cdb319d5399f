package engine

import (
	"context"
	"errors"
	"slices"

	"github.com/yakgate/yakgate/internal/store"
)

// commitByShare commits a batch whose ops may have different shares of a full store's reserve. The
// batch is one commit, with the smallest share. If the store has no room for that, the ops of each share
// get a commit of their own. So an enqueue neither uses a cancel's share, nor makes the cancel fail.
func (q *serverQueue) commitByShare(ctx context.Context, link *Link, batch []*op) error {
	least, most := batch[0].share, batch[0].share
	for _, o := range batch {
		least = min(least, o.share)
		most = max(most, o.share)
	}
	err := q.commit(store.WithShare(ctx, least), link, batch)
	if least == most || !errors.Is(err, store.ErrFull) || errors.Is(err, store.ErrUnknown) {
		return err
	}
	for rest := slices.Clone(batch); len(rest) > 0; {
		share := rest[0].share
		part := slices.DeleteFunc(slices.Clone(rest), func(o *op) bool { return o.share != share })
		rest = slices.DeleteFunc(rest, func(o *op) bool { return o.share == share })
		if err := q.commit(store.WithShare(ctx, share), link, part); err != nil {
			for _, o := range part {
				o.err = err
			}
		}
	}
	return nil
}
