package store_test

import (
	"context"
	"errors"
	"math"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/boltstore"
)

// counting is a real store that counts its round trips, for one goroutine.
type counting struct {
	store.Store
	gets, commits int
}

func (c *counting) Get(ctx context.Context, p store.Partition, keys ...string) ([]store.Record, error) {
	c.gets++
	return c.Store.Get(ctx, p, keys...)
}

func (c *counting) Commit(ctx context.Context, commit store.Commit) error {
	c.commits++
	return c.Store.Commit(ctx, commit)
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T) store.Store {
	s, err := boltstore.Open(filepath.Join(t.TempDir(), "store.db"))
	must(t, err)
	t.Cleanup(func() { _ = s.Close() })
	return s
}

func put(t *testing.T, s store.Store, p store.Partition, value string, keys ...string) {
	t.Helper()
	must(t, store.Update(t.Context(), s, p, func(tx *store.Txn) error {
		for _, key := range keys {
			tx.Put(key, []byte(value))
		}
		return nil
	}))
}

func get(t *testing.T, tx *store.Txn, key string) string {
	t.Helper()
	value, _, err := tx.Get(t.Context(), key)
	must(t, err)
	return string(value)
}

func keysOf(records []store.Record) string {
	var keys []string
	for _, r := range records {
		keys = append(keys, r.Key)
	}
	return strings.Join(keys, " ")
}

func TestRacingUpdatesLoseNothingAndFinishOnce(t *testing.T) {
	s := open(t)
	const racers = 20
	finished := make(chan bool, 100*racers)
	var wg sync.WaitGroup
	for range racers {
		wg.Go(func() {
			if err := store.Update(t.Context(), s, 0, func(tx *store.Txn) error {
				var n wrapperspb.Int64Value
				_, err := tx.Load(t.Context(), "n", &n)
				n.Value++
				tx.Save("n", &n)
				tx.Append(&n)
				tx.AfterCommit(func() { finished <- true })
				return err
			}); err != nil {
				t.Error(err)
			}
		})
	}
	wg.Wait()
	var n wrapperspb.Int64Value
	_, err := store.Load(t.Context(), s, 0, "n", &n)
	must(t, err)
	_, log, err := s.Events(t.Context(), 0, 0, 0)
	if must(t, err); n.GetValue() != racers || log.Head != racers || len(finished) != racers {
		t.Fatalf("counted %d, logged %d and finished %d", n.GetValue(), log.Head, len(finished))
	}
}

func TestFailedUpdateWritesNothing(t *testing.T) {
	s := &counting{Store: open(t)}
	refusal := errors.New("no")
	if err := store.Update(t.Context(), s, 0, func(tx *store.Txn) error {
		tx.Put("a", nil)
		tx.AfterCommit(func() { t.Error("a failed update went on") })
		return refusal
	}); !errors.Is(err, refusal) {
		t.Errorf("got %v", err)
	}
	if err := store.Update(t.Context(), s, 0, func(tx *store.Txn) error {
		tx.Save("a", wrapperspb.String("\xff"))
		return nil
	}); !fault.Is(err, fault.InvalidArgs) || s.commits != 0 {
		t.Errorf("a message that cannot be encoded gave %v after %d commits", err, s.commits)
	}
}

func TestUpdateThatWritesNothingCommitsOnlyToConfirm(t *testing.T) {
	s := &counting{Store: open(t)}
	for want, confirm := range []bool{false, true} {
		must(t, store.Update(t.Context(), s, 0, func(tx *store.Txn) error {
			if get(t, tx, "a"); confirm {
				tx.Confirm()
			}
			return nil
		}))
		if s.commits != want {
			t.Errorf("made %d commits, want %d", s.commits, want)
		}
	}
}

func TestRefusalNeverRestsOnATornRead(t *testing.T) {
	s := open(t)
	put(t, s, 0, "old", "a", "b")
	var once sync.Once
	must(t, store.Update(t.Context(), s, 0, func(tx *store.Txn) error {
		a := get(t, tx, "a")
		once.Do(func() { put(t, s, 0, "new", "a", "b") })
		if get(t, tx, "b") != a {
			return errors.New("saw two records that never held together")
		}
		return nil
	}))
}

func TestCacheSavesReadsAndNeverDecides(t *testing.T) {
	s, cache := &counting{Store: open(t)}, store.Cache{}
	extend := func() (saw string) {
		must(t, cache.Update(t.Context(), s, 0, func(tx *store.Txn) error {
			saw = get(t, tx, "a")
			tx.Put("a", []byte(saw+"+"))
			return nil
		}))
		return saw
	}
	extend()
	if saw := extend(); saw != "+" || s.gets != 1 {
		t.Errorf("saw %q after %d reads", saw, s.gets)
	}
	put(t, s, 0, "theirs", "a")
	if saw := extend(); saw != "theirs" {
		t.Errorf("wrote on top of %q", saw)
	}
	put(t, s, 0, "newer", "a")
	must(t, cache.Update(t.Context(), s, 0, func(tx *store.Txn) error {
		if get(t, tx, "a") != "newer" {
			return errors.New("refused on a stale entry")
		}
		return nil
	}))
}

func TestAssumeAbsentSavesTheReadOfANewRecord(t *testing.T) {
	s := &counting{Store: open(t)}
	for reads, want := range []string{"", "first"} {
		var saw string
		must(t, store.Update(t.Context(), s, 0, func(tx *store.Txn) error {
			tx.AssumeAbsent("a")
			if saw = get(t, tx, "a"); saw == "" {
				tx.Put("a", []byte("first"))
			}
			return nil
		}))
		if saw != want || s.gets != reads {
			t.Errorf("saw %q after %d reads, want %q after %d", saw, s.gets, want, reads)
		}
	}
}

func TestTxnReadsItsOwnWrites(t *testing.T) {
	s := open(t)
	put(t, s, 0, "old", "a", "b", "d", "e")
	must(t, store.Update(t.Context(), s, 0, func(tx *store.Txn) error {
		tx.Put("a", nil)
		tx.Delete("a")
		tx.Delete("b")
		tx.Put("c", []byte("new"))
		if got := get(t, tx, "a") + get(t, tx, "c"); got != "new" {
			t.Errorf("read %q", got)
		}
		for want, r := range map[string]store.Range{
			"c d": {Limit: 2}, "c d e": {Limit: math.MaxInt}, "d c": {Before: "e", Reverse: true, Limit: 9},
		} {
			if records, err := tx.Scan(t.Context(), r); err != nil || keysOf(records) != want {
				t.Errorf("%+v gave %q, %v", r, keysOf(records), err)
			}
		}
		return nil
	}))
}

func TestPagesCoverARangeOnceInEitherDirection(t *testing.T) {
	s := open(t)
	want := []string{"k/"}
	for n := range uint64(20) {
		want = append(want, "k/"+store.Number(n*n))
	}
	for i, key := range want {
		put(t, s, store.Partition(1+i*7%5), "", key)
	}
	put(t, s, 0, "", "j", "l")
	for _, reverse := range []bool{false, true} {
		for _, limit := range []int{1, 4} {
			whole := store.Range{Prefix: "k/", Reverse: reverse, Limit: limit}
			var got []store.Record
			for token := ""; len(got) <= len(want); token = whole.PageToken(got[len(got)-1].Key) {
				r, err := whole.Resume(token)
				must(t, err)
				page, err := store.ScanAcross(t.Context(), s, r)
				must(t, err)
				if got = append(got, page...); len(page) < limit {
					break
				}
			}
			if reverse {
				slices.Reverse(got)
			}
			if keysOf(got) != strings.Join(want, " ") {
				t.Errorf("%+v gave %s", whole, keysOf(got))
			}
		}
	}
}

func TestAllWalksPastItsLimitAndStopsAtAnError(t *testing.T) {
	s := open(t)
	put(t, s, 0, "", "a", "b", "c", "d")
	var got []store.Record
	for r, err := range store.All(t.Context(), s, 0, store.Range{Reverse: true, Limit: 2}) {
		must(t, err)
		got = append(got, r)
	}
	must(t, s.Close())
	var failures int
	for _, err := range store.All(t.Context(), s, 0, store.Range{Limit: 2}) {
		if err != nil {
			failures++
		}
	}
	if keysOf(got) != "d c b a" || failures != 1 {
		t.Errorf("walked %q, and then failed %d times", keysOf(got), failures)
	}
}

func TestDamagedRecordIsNamed(t *testing.T) {
	err := store.Decode(store.Record{Key: "job/1", Value: []byte{0xff}}, new(wrapperspb.Int64Value))
	if !fault.Is(err, fault.Internal) || !strings.Contains(err.Error(), "job/1") {
		t.Errorf("got %v", err)
	}
}

func TestOversizedCommitIsRefused(t *testing.T) {
	events := slices.Repeat([][]byte{make([]byte, 1<<20)}, store.CommitBytes>>20)
	must(t, store.Commit{ID: 1, Events: events}.Validate())
	if err := (store.Commit{ID: 1, Events: append(events, []byte{0})}).Validate(); !fault.Is(err, fault.LimitExceeded) {
		t.Errorf("got %v", err)
	}
}

func FuzzPageTokenOnlyNarrowsARange(f *testing.F) {
	f.Add("YQ", "k/b", false)
	f.Add("eg", "k/y", true)
	f.Add("not a token", "k/n", false)
	f.Fuzz(func(t *testing.T, token, key string, reverse bool) {
		whole := store.Range{Prefix: "k/", After: "k/c", Before: "k/x", Reverse: reverse}
		r, err := whole.Resume(token)
		if err != nil && !fault.Is(err, fault.InvalidArgs) {
			t.Fatal(err)
		}
		if r.Contains(key) && !whole.Contains(key) {
			t.Fatalf("the token reaches %q", key)
		}
		if start, end := r.Bounds(); r.Contains(key) != (key >= start && key < end) {
			t.Fatalf("%+v has the bounds %q and %q", r, start, end)
		}
	})
}

// pages reads a range of partition 0 to its end, and spells the pages' keys as "a b|c".
func pages(t *testing.T, s store.Store, r store.Range, size int32) string {
	t.Helper()
	var all []string
	for token := ""; len(all) < 10; {
		records, next, err := store.Page(t.Context(), s, 0, r, size, token)
		must(t, err)
		var keys []string
		for _, record := range records {
			keys = append(keys, record.Key)
		}
		all = append(all, strings.Join(keys, " "))
		if next == "" {
			break
		}
		token = next
	}
	return strings.Join(all, "|")
}

func putAll(t *testing.T, s store.Store, valueBytes int, keys ...string) {
	t.Helper()
	must(t, store.Update(t.Context(), s, 0, func(tx *store.Txn) error {
		for _, key := range keys {
			tx.Put(key, make([]byte, valueBytes))
		}
		return nil
	}))
}

func TestPageGivesEachRecordOnceAndNoTokenAfterTheLast(t *testing.T) {
	s := open(t)
	putAll(t, s, 1, "j", "k/", "k/a", "k/b", "k/c", "l")
	for _, c := range []struct {
		r    store.Range
		size int32
		want string
	}{
		{store.Range{Prefix: "k/"}, 1, "k/|k/a|k/b|k/c"},
		{store.Range{Prefix: "k/"}, 2, "k/ k/a|k/b k/c"},
		{store.Range{Prefix: "k/"}, 0, "k/ k/a k/b k/c"},
		{store.Range{Prefix: "k/", Limit: 1}, 3, "k/ k/a k/b|k/c"},
		{store.Range{Prefix: "k/", Reverse: true}, 3, "k/c k/b k/a|k/"},
		{store.Range{Prefix: "none/"}, 2, ""},
	} {
		if got := pages(t, s, c.r, c.size); got != c.want {
			t.Errorf("pages of %d in %+v are %q, want %q", c.size, c.r, got, c.want)
		}
	}
}

func TestPageEndsAtItsBytesButHoldsAtLeastOneRecord(t *testing.T) {
	s := open(t)
	putAll(t, s, paging.PageBytes/2, "a", "b", "c")
	putAll(t, s, paging.PageBytes+1, "d")
	if got, want := pages(t, s, store.Range{}, 10), "a b|c|d"; got != want {
		t.Errorf("the pages are %q, want %q", got, want)
	}
}

func TestPageRefusesAMalformedToken(t *testing.T) {
	_, _, err := store.Page(t.Context(), open(t), 0, store.Range{}, 1, "not a token")
	if !fault.Is(err, fault.InvalidArgs) {
		t.Errorf("got %v", err)
	}
}
