package batch

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	"github.com/yakgate/yakgate/internal/store/recordv1"
)

// oldBatch is a batch that names no first batch. v0.1.0 stored only the link back from a retry, and
// let one batch be retried several times.
type oldBatch struct {
	ref
	retryOf   string
	createdAt time.Time
}

// linkOldChains puts each old batch under a key prefix in one chain with all its relatives, in the
// order of their creation. An old batch with no relatives stays as it is.
func (s *Service) linkOldChains(ctx context.Context, p store.Partition, prefix string) error {
	old := map[ref]oldBatch{}
	for r, err := range store.All(ctx, s.Store, p, store.Range{Prefix: prefix, Limit: paging.PageSize}) {
		if err != nil {
			return err
		}
		record := new(recordv1.Batch)
		if macrecord.Decode(s.Keys, r.Key, r.Value, record) == nil && record.GetFirstId() == "" {
			at, b := refOfKey(r.Key), record.GetBatch()
			old[at] = oldBatch{at, b.GetRetryOf(), b.GetCreatedAt().AsTime()}
		}
	}
	families := map[ancestor][]oldBatch{}
	for _, b := range old {
		first := ancestorOf(b, old)
		families[first] = append(families[first], b)
	}
	for _, family := range families {
		if len(family) > 1 {
			if err := s.linkFamily(ctx, family); err != nil {
				return err
			}
		}
	}
	return nil
}

// ancestor is the earliest known batch from which an old batch descends.
type ancestor struct {
	ref
	// dropped says that the batch is past its retention. A newer batch may have its ID.
	dropped bool
}

func ancestorOf(b oldBatch, old map[ref]oldBatch) ancestor {
	for b.retryOf != "" {
		at := ref{b.tenant, b.retryOf}
		parent, found := old[at]
		if !found || !parent.createdAt.Before(b.createdAt) {
			return ancestor{ref: at, dropped: true}
		}
		b = parent
	}
	return ancestor{ref: b.ref}
}

// linkFamily makes a chain of related old batches, unless another gateway has done so.
func (s *Service) linkFamily(ctx context.Context, family []oldBatch) error {
	slices.SortFunc(family, func(a, b oldBatch) int {
		return cmp.Or(a.createdAt.Compare(b.createdAt), strings.Compare(a.id, b.id))
	})
	return store.Update(ctx, s.Store, family[0].partition(), func(tx *store.Txn) error {
		var c chain
		for _, b := range family {
			h, err := s.loadIn(ctx, tx, b.ref)
			if isLost(err) || err == nil && h.record.GetFirstId() != "" {
				return nil
			} else if err != nil {
				return err
			}
			c = append(c, h)
		}
		for i, h := range c {
			h.record.FirstId = c[0].id
			if i+1 < len(c) {
				h.batch().RetriedBy = c[i+1].id
			}
			if err := macrecord.Save(s.Keys, tx, h.key(), h.record); err != nil {
				return err
			}
		}
		return nil
	})
}
