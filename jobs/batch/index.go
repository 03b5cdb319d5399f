package batch

import (
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	"github.com/yakgate/yakgate/internal/store/recordv1"
)

// Index describes the entries by which batches are listed, and by which the open ones are found.
func Index(keys macrecord.Keys) store.Index {
	entries := func(r store.Record) ([]string, error) {
		h := header{refOfKey(r.Key), new(recordv1.Batch)}
		if err := macrecord.Decode(keys, r.Key, r.Value, h.record); err != nil {
			return nil, err
		}
		if h.ended() {
			return []string{h.listKey()}, nil
		}
		return []string{h.listKey(), openPrefix + h.path()}, nil
	}
	return store.Index{Source: batchPrefix, Prefixes: []string{listPrefix, openPrefix}, Entries: entries}
}
