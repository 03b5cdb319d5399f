package store_test

import (
	"context"
	"fmt"
	"slices"
	"testing"

	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/store"
)

// weighing is a real store that notes the size of its reads, for one goroutine.
type weighing struct {
	store.Store
	largest, total int
}

func (w *weighing) weigh(records []store.Record, err error) ([]store.Record, error) {
	size := 0
	for _, r := range records {
		size += len(r.Value)
	}
	w.largest, w.total = max(w.largest, size), w.total+size
	return records, err
}

func (w *weighing) GetSome(ctx context.Context, p store.Partition, bytes int, keys ...string) ([]store.Record, error) {
	return w.weigh(w.Store.GetSome(ctx, p, bytes, keys...))
}

func (w *weighing) Scan(ctx context.Context, p store.Partition, r store.Range) ([]store.Record, error) {
	return w.weigh(w.Store.Scan(ctx, p, r))
}

func TestLargeRecordsAreReadAFewAtATimeAndNoneIsLeftOut(t *testing.T) {
	const count, each = 60, 256 << 10
	s := open(t)
	var keys []string
	var addresses []store.Address
	for i := range count {
		keys = append(keys, fmt.Sprintf("k/%02d", i))
		addresses = append(addresses, store.Address{Partition: store.Partition(i % 2), Key: keys[i]})
	}
	for p := range store.Partition(2) {
		put(t, s, p, string(make([]byte, each)), keys...)
	}
	all := store.Range{Prefix: "k/", Limit: paging.PageSize}
	for name, read := range map[string]func(store.Store) (records []store.Record){
		"All": func(s store.Store) (records []store.Record) {
			for r, err := range store.All(t.Context(), s, 0, all) {
				must(t, err)
				records = append(records, r)
			}
			return records
		},
		"Page": func(s store.Store) (records []store.Record) {
			for token := ""; token != "" || records == nil; {
				page, next, err := store.Page(t.Context(), s, 0, all, paging.PageSize, token)
				must(t, err)
				records, token = append(records, page...), next
			}
			return records
		},
		"EachAcross": func(s store.Store) (records []store.Record) {
			for r, err := range store.EachAcross(t.Context(), s, addresses) {
				must(t, err)
				records = append(records, r)
			}
			return records
		},
	} {
		w := &weighing{Store: s}
		records := read(w)
		whole := slices.EqualFunc(records, keys, func(r store.Record, key string) bool { return r.Key == key && len(r.Value) == each })
		if !whole || w.largest > store.ReadBytes+each {
			t.Errorf("%s returned %s, and its largest read had %d bytes", name, keysOf(records), w.largest)
		}
	}

	w := &weighing{Store: s}
	for _, err := range store.EachAcross(t.Context(), w, addresses) {
		must(t, err)
		break
	}
	if w.total > store.ReadBytes+2*each {
		t.Errorf("a caller who took one record paid for %d bytes", w.total)
	}
}
