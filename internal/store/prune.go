package store

import (
	"context"
	"errors"

	"github.com/yakgate/yakgate/internal/base/paging"
)

// Prune deletes the obsolete records under a prefix. It keeps a record that changes after obsolete has
// seen it.
func Prune(ctx context.Context, s Store, p Partition, prefix string, obsolete func(Record) (bool, error)) error {
	for r, err := range All(ctx, s, p, Range{Prefix: prefix, Limit: paging.DefaultPageSize}) {
		if err != nil {
			return err
		}
		drop, err := obsolete(r)
		if drop && err == nil {
			err = s.Commit(ctx, Commit{
				ID: NewVersion(), Partition: p,
				Checks: []Check{{r.Key, r.Version}}, Writes: []Write{{Key: r.Key, Delete: true}},
			})
		}
		if err != nil && !errors.Is(err, ErrConflict) {
			return err
		}
	}
	return nil
}
