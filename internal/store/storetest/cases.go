package storetest

import (
	"context"
	"errors"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
)

func recordsHoldAnyBytes(t *testing.T, s store.Store) {
	for key, value := range map[string]string{
		"plain": "value", "empty": "", "\x00\xff{}\r\n": "\x00\xff\r\n", strings.Repeat("k", store.KeyBytes): "long",
	} {
		wantRecord(t, s, key, "", 0)
		version := commit(t, s, store.Commit{Writes: put(key, value)})
		got, err := s.Get(t.Context(), part, key, "absent", "", key)
		must(t, err)
		record := store.Record{Key: key, Value: []byte(value), Version: version}
		if !sameRecords(got, []store.Record{record, {Key: "absent"}, {}, record}) {
			t.Fatalf("read %v, want %v twice around two absent records", got, record)
		}
		clear(got[0].Value)
		wantRecord(t, s, key, value, version)
		commit(t, s, store.Commit{Writes: []store.Write{{Key: key, Delete: true}, {Key: "absent", Delete: true}}})
		wantRecord(t, s, key, "", 0)
	}
	if got, err := s.Get(t.Context(), part); err != nil || len(got) != 0 {
		t.Fatalf("reading no keys gave %v, %v", got, err)
	}
}

func partitionsAreSeparate(t *testing.T, s store.Store) {
	for p := range store.Partition(store.Partitions) {
		must(t, s.Commit(t.Context(), store.Commit{
			ID: store.NewVersion(), Partition: p, Checks: []store.Check{{Key: "k"}},
			Writes: []store.Write{{Key: "k", Value: []byte{byte(p)}}}, Events: events("e"),
		}))
	}
	for p := range store.Partition(store.Partitions) {
		records, err := s.Scan(t.Context(), p, store.Range{Limit: 10})
		must(t, err)
		_, log, err := s.Events(t.Context(), p, 0, 0)
		must(t, err)
		if len(records) != 1 || records[0].Value[0] != byte(p) || log.Head != 1 {
			t.Fatalf("partition %d holds %v and %+v", p, records, log)
		}
	}
}

func failedCheckChangesNothing(t *testing.T, s store.Store) {
	version := commit(t, s, store.Commit{Writes: put("a", "1"), Events: events("first")})
	defer s.Subscribe(part, "topic", func(w store.Wake) {
		if !w.Missed {
			t.Error("a commit in conflict sent its hint")
		}
	})()
	good := store.Check{Key: "a", Version: version}
	for _, bad := range []store.Check{{Key: "a"}, {Key: "a", Version: version ^ 2}, {Key: "b", Version: version}} {
		c := store.Commit{ID: store.NewVersion(), Partition: part, Checks: []store.Check{good, bad}}
		wantConflict(t, s.Commit(t.Context(), c))
		c.Writes, c.Events, c.TrimThrough, c.Hints = put("a", "2"), events("second"), 1, []store.Hint{{Topic: "topic"}}
		wantConflict(t, s.Commit(t.Context(), c))
		wantConflict(t, s.Commit(t.Context(), c))
	}
	commit(t, s, store.Commit{Checks: []store.Check{good, {Key: "b"}}})
	wantRecord(t, s, "a", "1", version)
	wantLog(t, s, 0, 10, store.Log{Head: 1}, "1=first")
}

func resentCommitAppliesOnce(t *testing.T, s store.Store) {
	c := store.Commit{
		ID: store.NewVersion(), Partition: part,
		Checks: []store.Check{{Key: "a"}}, Writes: put("a", "1"), Events: events("once"),
	}
	var wg sync.WaitGroup
	for range 8 {
		wg.Go(func() {
			if err := s.Commit(t.Context(), c); err != nil {
				t.Error(err)
			}
		})
	}
	wg.Wait()
	later := commit(t, s, store.Commit{Writes: put("a", "2")})
	must(t, s.Commit(t.Context(), c))
	wantRecord(t, s, "a", "2", later)
	wantLog(t, s, 0, 10, store.Log{Head: 1}, "1=once")
}

func badCommitIsRefused(t *testing.T, s store.Store) {
	for name, spoil := range map[string]func(*store.Commit){
		"no ID":        func(c *store.Commit) { c.ID = 0 },
		"no partition": func(c *store.Commit) { c.Partition = store.Partitions },
		"empty key":    func(c *store.Commit) { c.Writes[1].Key = "" },
		"long key":     func(c *store.Commit) { c.Writes[1].Key = strings.Repeat("k", store.KeyBytes+1) },
		"endless trim": func(c *store.Commit) { c.TrimThrough = math.MaxUint64 },
	} {
		c := store.Commit{ID: store.NewVersion(), Partition: part, Writes: []store.Write{{Key: "a"}, {Key: "b"}}}
		spoil(&c)
		if err := s.Commit(t.Context(), c); !fault.Is(err, fault.InvalidArgs) {
			t.Errorf("%s: got %v", name, err)
		}
	}
	wantRecord(t, s, "a", "", 0)
	if _, err := s.Scan(t.Context(), part, store.Range{}); !fault.Is(err, fault.InvalidArgs) {
		t.Errorf("a scan without a limit gave %v", err)
	}
	if _, err := s.Get(t.Context(), store.Partitions, "a"); !fault.Is(err, fault.InvalidArgs) {
		t.Errorf("a read past the last partition gave %v", err)
	}
}

func commitMayBeLarge(t *testing.T, s store.Store) {
	const count = 8200 // more than Lua passes to one call
	big := strings.Repeat("x", 1<<20)
	c := store.Commit{Writes: put("big", big)}
	var undo store.Commit
	for i := range uint64(count) {
		key := "n/" + store.Number(i)
		c.Checks, c.Writes = append(c.Checks, store.Check{Key: key}), append(c.Writes, store.Write{Key: key})
		undo.Writes = append(undo.Writes, store.Write{Key: key, Delete: true})
	}
	wantRecord(t, s, "big", big, commit(t, s, c))
	for _, want := range []int{count, 0} {
		records, err := s.Scan(t.Context(), part, store.Range{Prefix: "n/", Limit: math.MaxInt})
		if err != nil || len(records) != want {
			t.Fatalf("scanned %d records, want %d: %v", len(records), want, err)
		}
		commit(t, s, undo)
	}
}

func scansAgreeWithModel(t *testing.T, s store.Store) {
	random := rand.New(rand.NewPCG(1, 2))
	word := func(least, most int) string {
		text := make([]byte, least+random.IntN(most-least+1))
		for i := range text {
			text[i] = "\x00ab\xff"[random.IntN(4)]
		}
		return string(text)
	}
	model := map[string]store.Record{}
	for range 6 {
		var c store.Commit
		for range 60 {
			w := store.Write{Key: word(1, 4), Value: []byte(strings.Repeat(word(0, 3), 50)), Delete: random.IntN(3) == 0}
			if w.Key != store.ReservedKey && !slices.ContainsFunc(c.Writes, func(other store.Write) bool { return other.Key == w.Key }) {
				c.Writes = append(c.Writes, w)
			}
		}
		version := commit(t, s, c)
		for _, w := range c.Writes {
			model[w.Key] = store.Record{Key: w.Key, Value: w.Value, Version: version}
			if w.Delete {
				delete(model, w.Key)
			}
		}
		for range 40 {
			r := store.Range{
				Prefix: word(0, 2), After: word(0, 2), Before: word(0, 2),
				Reverse: random.IntN(2) == 0, Limit: 1 + random.IntN(30),
			}
			var want []store.Record
			for _, key := range slices.Sorted(maps.Keys(model)) {
				if r.Contains(key) {
					want = append(want, model[key])
				}
			}
			if r.Reverse {
				slices.Reverse(want)
			}
			got, err := s.Scan(t.Context(), part, r)
			must(t, err)
			if want = want[:min(len(want), r.Limit)]; !sameRecords(got, want) {
				t.Fatalf("%#v gave %v, want %v", r, got, want)
			}
		}
	}
}

func logCountsWithoutGaps(t *testing.T, s store.Store) {
	wantLog(t, s, 0, 10, store.Log{})
	commit(t, s, store.Commit{Events: events("a", "", "c")})
	commit(t, s, store.Commit{Events: events("d")})
	wantLog(t, s, 0, math.MaxInt, store.Log{Head: 4}, "1=a", "2=", "3=c", "4=d")
	wantLog(t, s, 2, 1, store.Log{Head: 4}, "3=c")
	wantLog(t, s, 0, 0, store.Log{Head: 4})
	wantLog(t, s, math.MaxUint64, 10, store.Log{Head: 4})
	commit(t, s, store.Commit{TrimThrough: 2, Events: events("e")})
	commit(t, s, store.Commit{TrimThrough: 1})
	wantLog(t, s, 0, 2, store.Log{Trimmed: 2, Head: 5}, "3=c", "4=d")
	commit(t, s, store.Commit{TrimThrough: 5})
	wantLog(t, s, 0, 10, store.Log{Trimmed: 5, Head: 5})
	const far = 1_000_000_000_000_000
	commit(t, s, store.Commit{TrimThrough: far, Events: events("f", "g")})
	wantLog(t, s, 3, 10, store.Log{Trimmed: far, Head: far + 2}, "1000000000000001=f", "1000000000000002=g")
}

func snapshotStandsStill(t *testing.T, s store.Store) {
	version := commit(t, s, store.Commit{Writes: append(put("a", "1"), put("b", "2")...), Events: events("one", "two")})
	stop := errors.New("the reader's own error")
	err := s.Snapshot(t.Context(), part, func(v store.View) error {
		commit(t, s, store.Commit{
			Writes:      []store.Write{{Key: "a", Delete: true}, {Key: "b"}, {Key: "c", Value: make([]byte, 1<<20)}},
			TrimThrough: 2, Events: events("three"),
		})
		records, err := v.Scan(t.Context(), store.Range{Reverse: true, Limit: 10})
		must(t, err)
		if !sameRecords(records, []store.Record{
			{Key: "b", Value: []byte("2"), Version: version}, {Key: "a", Value: []byte("1"), Version: version},
		}) {
			t.Errorf("the snapshot holds %.20v", records)
		}
		page, log, err := v.Events(t.Context(), 1, 10)
		must(t, err)
		if len(page) != 1 || page[0].Seq != 2 || string(page[0].Data) != "two" || log != (store.Log{Head: 2}) {
			t.Errorf("the snapshot's log holds %v within %+v", page, log)
		}
		return stop
	})
	if !errors.Is(err, stop) {
		t.Fatalf("got %v, want the reader's error", err)
	}
	wantLog(t, s, 0, 10, store.Log{Trimmed: 2, Head: 3}, "3=three")
}

func hintsReachSubscribers(t *testing.T, s store.Store) {
	var mu sync.Mutex
	var got []string
	listen := func(name string, p store.Partition, topic string) func() {
		return s.Subscribe(p, topic, func(w store.Wake) {
			mu.Lock()
			defer mu.Unlock()
			if w.Local {
				got = append(got, name+":"+string(w.Payload))
			} else if !w.Missed {
				t.Errorf("%s got an echo", name)
			}
		})
	}
	cancel := listen("first", part, "topic")
	defer listen("second", part, "topic")()
	defer listen("log", part, store.LogTopic)()
	defer listen("other topic", part, "topic2")()
	defer listen("other partition", part+1, "topic")()
	commit(t, s, store.Commit{Events: events("e"), Hints: []store.Hint{{Topic: "topic", Payload: []byte("1")}}})
	cancel()
	cancel()
	s.Publish(part, store.Hint{Topic: "topic", Payload: []byte("2")})
	commit(t, s, store.Commit{Hints: []store.Hint{{Topic: "topic", Payload: []byte("3")}}})
	mu.Lock()
	defer mu.Unlock()
	if want := []string{"first:1", "second:1", "log:", "second:2", "second:3"}; !slices.Equal(got, want) {
		t.Fatalf("got %q, want %q", got, want)
	}
}

func oneCreatorWins(t *testing.T, s store.Store) {
	const racers = 50
	var wg sync.WaitGroup
	results := make([]error, 2*racers)
	for i := range results {
		key := "contested"
		if i >= racers {
			key = store.Number(uint64(i))
		}
		wg.Go(func() {
			results[i] = s.Commit(t.Context(), store.Commit{
				ID: store.NewVersion(), Partition: part, Checks: []store.Check{{Key: key}}, Writes: put(key, ""), Events: events(key),
			})
		})
	}
	wg.Wait()
	must(t, errors.Join(results[racers:]...))
	losers := slices.DeleteFunc(results, func(err error) bool { return !errors.Is(err, store.ErrConflict) })
	if len(losers) != racers-1 {
		t.Fatalf("%d of %d lost the race", len(losers), racers)
	}
	wantLog(t, s, 0, 0, store.Log{Head: racers + 1})
}

func callsFailWhenEnded(t *testing.T, s store.Store) {
	c := store.Commit{ID: store.NewVersion(), Partition: part, Writes: put("a", "1")}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if err := s.Commit(ctx, c); !errors.Is(err, context.Canceled) || errors.Is(err, store.ErrUnknown) {
		t.Errorf("a cancelled commit gave %v", err)
	}
	wantRecord(t, s, "a", "", 0)
	must(t, s.Close())
	_, readErr := s.Get(t.Context(), part, "a")
	for _, err := range []error{readErr, s.Commit(t.Context(), c)} {
		if !fault.Is(err, fault.Unavailable) || !fault.IsRetryable(err) {
			t.Errorf("a closed store gave %v", err)
		}
	}
	s.Publish(part, store.Hint{Topic: "topic"})
	s.Subscribe(part, "topic", func(store.Wake) {})()
}
