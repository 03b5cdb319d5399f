package batch

import (
	"context"
	"slices"
	"strings"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/idprefix"
	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/base/selector"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	"github.com/yakgate/yakgate/internal/store/recordv1"
)

// find returns a batch by its ID, or by a unique prefix of its ID. A caller who may not see the batch is told
// that it does not exist.
func (s *Service) find(ctx context.Context, p access.Principal, id string) (header, error) {
	if prefix, ok := idprefix.Parse(id); ok {
		return s.findByPrefix(ctx, p, prefix)
	}
	at, err := parseRef(p.TenantID, id)
	if err != nil {
		return header{}, err
	}
	h, err := s.load(ctx, at)
	if err != nil {
		return header{}, err
	}
	if !h.visibleTo(p) {
		return header{}, at.notFound()
	}
	return h, nil
}

// visibleTo takes a principal of the batch's tenant. A key with a selector sees only the batches whose scope lies
// within that selector.
func (h header) visibleTo(p access.Principal) bool {
	if !p.Restricted() {
		return true
	}
	scope, err := selector.Parse(h.record.GetScope())
	return err == nil && scope.Within(p.Selector)
}

func (s *Service) findByPrefix(ctx context.Context, p access.Principal, prefix string) (header, error) {
	matches, err := s.withPrefix(ctx, p, prefix)
	if err != nil {
		return header{}, err
	}
	if len(matches) == 0 {
		return header{}, ref{p.TenantID, prefix}.notFound()
	}
	ids := make([]string, len(matches))
	for i, h := range matches {
		ids[i] = h.id
	}
	if _, err := idprefix.Unique("batch", prefix, ids); err != nil {
		return header{}, err
	}
	return matches[0], nil
}

// withPrefix returns the batches that a caller may see and whose ID has a prefix, newest first. There are
// few, because the prefix has at least idprefix.MinLength characters.
func (s *Service) withPrefix(ctx context.Context, p access.Principal, prefix string) (matches []header, _ error) {
	start := ref{p.TenantID, prefix}
	for r, err := range store.All(ctx, s.Store, start.partition(), store.Range{Prefix: start.key(), Limit: paging.PageSize}) {
		if err != nil {
			return nil, err
		}
		h := header{refOfKey(r.Key), new(recordv1.Batch)}
		if macrecord.Decode(s.Keys, r.Key, r.Value, h.record) == nil && h.visibleTo(p) {
			matches = append(matches, h)
		}
	}
	slices.SortFunc(matches, func(a, b header) int { return strings.Compare(b.listKey(), a.listKey()) })
	return matches, nil
}
