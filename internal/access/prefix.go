package access

import (
	"cmp"
	"context"
	"encoding/hex"
	"strings"

	"github.com/yakgate/yakgate/internal/base/idprefix"
	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/store"
)

// CompleteID expands typed to the ID of the only API key, token or webhook whose ID begins with it. It searches the
// store keys records+ID in the partition of p's tenant, and ignores each record for which visible returns false. If
// nothing matches, it returns typed in lower case.
func CompleteID(
	ctx context.Context, s store.Store, p Principal, noun, records, typed string, visible func(store.Record) bool,
) (string, error) {
	id := strings.ToLower(strings.TrimSpace(typed))
	_, beginsUUID := idprefix.Parse(id)
	beginsShortID := len(id) >= idprefix.MinLength && len(id) < hex.EncodedLen(idBytes)
	if !beginsUUID && !beginsShortID {
		return id, nil
	}
	var matches []string
	candidates := store.Range{Prefix: records + id, Limit: paging.PageSize}
	for r, err := range store.All(ctx, s, store.PartitionOf(p.TenantID), candidates) {
		if err != nil {
			return "", err
		}
		if visible(r) {
			matches = append(matches, strings.TrimPrefix(r.Key, records))
		}
	}
	whole, err := idprefix.Unique(noun, id, matches)
	return cmp.Or(whole, id), err
}
