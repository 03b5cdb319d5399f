package cluster

import (
	"context"
	"strings"

	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/store"
)

// Members returns the version of each gateway's record, by the gateway's ID. A running gateway keeps
// changing its record. Members decodes nothing, so it works on a store of any format.
func Members(ctx context.Context, s store.Store) (map[string]store.Version, error) {
	records, err := s.Scan(ctx, store.System, store.Range{Prefix: memberPrefix, Limit: paging.PageSize})
	members := map[string]store.Version{}
	for _, r := range records {
		members[strings.TrimPrefix(r.Key, memberPrefix)] = r.Version
	}
	return members, err
}
