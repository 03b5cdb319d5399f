package storetest

import (
	"errors"
	"testing"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
)

// Full checks an empty store that runs out of room within a thousand records of recordBytes. Each share
// of its reserve must have room for several such records. await waits for a condition.
func Full(t *testing.T, s store.Store, recordBytes int, await func(testing.TB, string, func() bool)) {
	const mostRecords = 1000
	var keys []string
	add := func(share store.Share) error {
		key := store.Number(uint64(len(keys)))
		err := s.Commit(store.WithShare(t.Context(), share), store.Commit{
			ID: store.NewVersion(), Partition: part,
			Writes: []store.Write{{Key: key, Value: make([]byte, recordBytes)}}, Events: events(key),
		})
		if err == nil {
			keys = append(keys, key)
		} else if !errors.Is(err, store.ErrFull) || errors.Is(err, store.ErrUnknown) || !fault.IsRetryable(err) {
			t.Fatalf("got %v, want a retryable refusal that says that the store is full", err)
		}
		return err
	}
	must(t, s.Full())
	for _, share := range []store.Share{store.NoShare, store.ProgressShare, store.PresenceShare} {
		before := len(keys)
		for add(share) == nil {
			if len(keys) > mostRecords {
				t.Fatalf("commits with share %d are never refused", share)
			}
		}
		if len(keys) == before {
			t.Fatalf("the smaller shares have left no room for share %d", share)
		}
	}
	must(t, add(store.WholeReserve))
	await(t, "the store to say that it is full", func() bool { return errors.Is(s.Full(), store.ErrFull) })
	if add(store.NoShare) == nil {
		t.Fatal("a full store took new work")
	}

	must(t, s.Snapshot(t.Context(), part, func(v store.View) error {
		records, err := v.Scan(t.Context(), store.Range{Limit: 2 * mostRecords})
		must(t, err)
		_, log, err := v.Events(t.Context(), 0, 1)
		if len(records) != len(keys) || log.Head != uint64(len(keys)) {
			t.Errorf("%d commits have left %d records and %d events", len(keys), len(records), log.Head)
		}
		return err
	}))

	for _, key := range keys {
		commit(t, s, store.Commit{Writes: []store.Write{{Key: key, Delete: true}}})
	}
	await(t, "the store to have room again", func() bool { return s.Full() == nil })
	must(t, add(store.NoShare))
}
