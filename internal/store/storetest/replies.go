package storetest

import (
	"errors"
	"testing"

	"github.com/yakgate/yakgate/internal/store"
)

// Link stands between a store and its database.
type Link interface {
	// DropReplies lets requests through and loses the answers, until Heal.
	DropReplies()
	Heal()
}

// DroppedReplies checks a store that reaches an empty database through link.
// witness is another handle, which reaches it directly. await waits for a condition.
func DroppedReplies(t *testing.T, s, witness store.Store, link Link, await func(testing.TB, string, func() bool)) {
	t.Helper()
	create := func(key string) store.Commit {
		return store.Commit{
			ID: store.NewVersion(), Partition: part, Checks: []store.Check{{Key: key}}, Writes: put(key, "mine"), Events: events(key),
		}
	}
	must(t, s.Commit(t.Context(), create("first")))

	// The store itself sends the commit again, after another has replaced its record.
	link.DropReplies()
	done := make(chan error, 1)
	go func() { done <- s.Commit(t.Context(), create("brief")) }()
	await(t, "the commit to be applied", func() bool {
		records, err := witness.Get(t.Context(), part, "brief")
		return err == nil && records[0].Version != 0
	})
	replaced := commit(t, witness, store.Commit{Writes: put("brief", "theirs")})
	link.Heal()
	must(t, <-done)
	wantRecord(t, s, "brief", "theirs", replaced)

	// No reply ever comes, so the store cannot tell. Its caller asks again later.
	link.DropReplies()
	c := create("long")
	if err := s.Commit(t.Context(), c); !errors.Is(err, store.ErrUnknown) {
		t.Fatalf("a commit without a reply gave %v", err)
	}
	link.Heal()
	await(t, "the commit to be confirmed", func() bool { return s.Commit(t.Context(), c) == nil })
	wantLog(t, s, 0, 10, store.Log{Head: 3}, "1=first", "2=brief", "3=long")
}
