package batch

import (
	"context"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
)

// chain is a batch and all its retries, oldest first. It is never empty.
//
// Each batch of a chain names the first one, and the next. The commit that creates a retry also links it to
// the latest batch, so a chain never forks. One commit deletes all the batches of a chain, so a retry never
// decides from a part of it.
type chain []header

func (c chain) latest() header { return c[len(c)-1] }

// endedAt returns when the last of the chain's batches ended. It returns now while one is open.
func (c chain) endedAt(now time.Time) (last time.Time) {
	for _, h := range c {
		if !h.ended() {
			return now
		}
		if at := h.batch().GetFinishedAt().AsTime(); at.After(last) {
			last = at
		}
	}
	return last
}

// chainOf reads the chain of a batch with load. It reports whether the chain is whole, which it is
// unless the store has lost a record.
func chainOf(h header, load func(ref) (header, error)) (c chain, whole bool, err error) {
	first := h.record.GetFirstId()
	if first == "" {
		return chain{h}, true, nil
	}
	for id := first; id != ""; id = c.latest().batch().GetRetriedBy() {
		next, err := load(ref{h.tenant, id})
		if err != nil && !isLost(err) {
			return nil, false, err
		}
		if err != nil || next.record.GetFirstId() != first || c.has(id) {
			return chain{h}, false, nil //nolint:nilerr // a lost batch is reported as a chain that is not whole
		}
		c = append(c, next)
	}
	if !c.has(h.id) {
		return chain{h}, false, nil
	}
	return c, true, nil
}

func (c chain) has(id string) bool {
	return slices.ContainsFunc(c, func(h header) bool { return h.id == id })
}

// chainToRetry returns the chain of a batch, or the reason why the chain cannot be retried now.
func (s *Service) chainToRetry(ctx context.Context, h header) (c chain, err error) {
	if h.record.GetFirstId() == "" {
		if err := s.linkOldChains(ctx, h.partition(), batchPrefix+h.tenant+"/"); err != nil {
			return nil, err
		}
		h, err = s.load(ctx, h.ref)
		if err != nil {
			return nil, err
		}
	}
	c, whole, err := chainOf(h, func(at ref) (header, error) { return s.load(ctx, at) })
	if err != nil {
		return nil, err
	}
	if !whole {
		return nil, fault.New(fault.WrongState, "the store has lost a batch of this chain of retries, so the gateway "+
			"cannot tell which servers need another; look at their jobs, and create a new batch")
	}
	for _, other := range c {
		if !other.ended() {
			return nil, stillOpen(other, h)
		}
	}
	if len(c) >= ChainBatches {
		return nil, fault.New(fault.LimitExceeded,
			"a chain of retries may have %d batches, and this one is full; create a new batch", ChainBatches)
	}
	return c, nil
}

func stillOpen(open, asked header) error {
	if open.id == asked.id {
		return fault.New(fault.WrongState,
			"the batch is %s, and only one that has ended can be retried; wait for it, or cancel it", open.stateName())
	}
	return fault.New(fault.WrongState,
		"batch %s belongs to the same chain of retries, and is %s; wait for it, or cancel it",
		open.id, open.stateName()).With("batch_id", open.id)
}

// extend links a new batch to the end of a chain, in the commit that creates that batch. It fails
// if another retry has extended the chain since the chain was read.
func (s *Service) extend(ctx context.Context, tx *store.Txn, c chain, next header) error {
	latest, err := s.loadIn(ctx, tx, c.latest().ref)
	if err != nil {
		return err
	}
	if !proto.Equal(latest.batch().GetCreatedAt(), c.latest().batch().GetCreatedAt()) {
		return latest.notFound() // The chain was dropped, and a new batch has this ID.
	}
	if other := latest.batch().GetRetriedBy(); other != "" {
		return fault.New(fault.WrongState, "batch %s has just retried this one; wait for it, or cancel it", other).
			With("batch_id", other)
	}
	latest.record.FirstId = c[0].id
	latest.batch().RetriedBy = next.id
	next.record.FirstId = c[0].id
	next.batch().RetryOf = latest.id
	return macrecord.Save(s.Keys, tx, latest.key(), latest.record)
}
