package boltstore

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"path/filepath"
	"reflect"
	"slices"
	"strconv"
	"testing"
	"testing/synctest"

	bolt "go.etcd.io/bbolt"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
)

// model is one partition, kept in the plainest way.
type model struct {
	records map[string]store.Record
	events  []store.Event
	log     store.Log
}

func (m *model) apply(c store.Commit) {
	for _, w := range c.Writes {
		if m.records[w.Key] = (store.Record{Key: w.Key, Value: w.Value, Version: c.ID}); w.Delete {
			delete(m.records, w.Key)
		}
	}
	m.events = slices.DeleteFunc(slices.Clone(m.events), func(e store.Event) bool { return e.Seq <= c.TrimThrough })
	m.log = store.Log{Trimmed: max(m.log.Trimmed, c.TrimThrough), Head: max(m.log.Head, c.TrimThrough)}
	for _, data := range c.Events {
		m.log.Head++
		m.events = append(m.events, store.Event{Seq: m.log.Head, Data: data})
	}
}

func randomKey(random *rand.Rand) string {
	return string([]byte{"ab\xff"[random.IntN(3)], "abc"[random.IntN(3)], "abc"[random.IntN(3)]}[:1+random.IntN(3)])
}

func (m *model) randomCommit(random *rand.Rand) store.Commit {
	c := store.Commit{ID: store.Version(random.Uint64() | 1)}
	for range 1 + random.IntN(4) {
		if key := randomKey(random); !slices.ContainsFunc(c.Writes, func(w store.Write) bool { return w.Key == key }) {
			c.Checks = append(c.Checks, store.Check{Key: key, Version: m.records[key].Version})
			c.Writes = append(c.Writes, store.Write{Key: key, Value: fmt.Append(nil, random.Int()), Delete: random.IntN(3) == 0})
		}
	}
	for range random.IntN(3) {
		c.Events = append(c.Events, fmt.Append(nil, random.Int()))
	}
	if random.IntN(8) == 0 {
		c.TrimThrough = random.Uint64N(m.log.Head + 4)
	}
	return c
}

func (m *model) compare(t *testing.T, random *rand.Rand, v store.View) {
	t.Helper()
	for range 8 {
		maybe := func() string { return []string{"", randomKey(random)}[random.IntN(2)] }
		r := store.Range{Prefix: maybe(), After: maybe(), Before: maybe(), Reverse: random.IntN(2) == 0, Limit: 1 + random.IntN(12)}
		var want []store.Record
		for _, key := range slices.Sorted(maps.Keys(m.records)) {
			if r.Contains(key) {
				want = append(want, m.records[key])
			}
		}
		if r.Reverse {
			slices.Reverse(want)
		}
		if got, err := v.Scan(t.Context(), r); err != nil || fmt.Sprint(got) != fmt.Sprint(want[:min(len(want), r.Limit)]) {
			t.Fatalf("%+v gave %v, %v; want the first of %v", r, got, err, want)
		}
		after := random.Uint64N(m.log.Head + 2)
		events := slices.DeleteFunc(slices.Clone(m.events), func(e store.Event) bool { return e.Seq <= after })
		got, log, err := v.Events(t.Context(), after, r.Limit)
		if err != nil || log != m.log || fmt.Sprint(got) != fmt.Sprint(events[:min(len(events), r.Limit)]) {
			t.Fatalf("%d events after %d are %v in %v, %v; want the first of %v in %v", r.Limit, after, got, log, err, events, m.log)
		}
	}
}

// crashed is a copy of the file as a crash would leave it.
func crashed(t *testing.T, s *Store) string {
	t.Helper()
	path := newPath(t)
	must(t, s.db.View(func(tx *bolt.Tx) error { return tx.CopyFile(path, 0o600) }))
	return path
}

func TestReadsAreTheSameBeforeAndAfterACheckpoint(t *testing.T) {
	random, m := rand.New(rand.NewPCG(1, 2)), &model{records: map[string]store.Record{}}
	s := open(t, newPath(t))
	commit := func() {
		c := m.randomCommit(random)
		must(t, s.Commit(t.Context(), c))
		m.apply(c)
	}
	for range 200 {
		before := model{maps.Clone(m.records), m.events, m.log}
		must(t, s.Snapshot(t.Context(), 0, func(v store.View) error {
			commit()
			before.compare(t, random, v)
			return nil
		}))
		switch path := s.path; random.IntN(20) {
		case 0:
			path = crashed(t, s)
			fallthrough
		case 1, 2:
			must(t, s.Close())
			s = open(t, path)
		}
		must(t, s.Snapshot(t.Context(), 0, func(v store.View) error { m.compare(t, random, v); return nil }))
	}
}

func TestReadsAndACrashSeeNoChangeWhenDeletionsGoFirst(t *testing.T) {
	synctest.Test(t, func(t *testing.T) { // The bubble keeps the writer from checkpointing meanwhile.
		random, m := rand.New(rand.NewPCG(3, 4)), &model{records: map[string]store.Record{}}
		s, released := open(t, newPath(t)), 0
		for round := range 150 {
			c := m.randomCommit(random)
			must(t, s.Commit(t.Context(), c))
			m.apply(c)
			synctest.Wait()
			if s.releaseDeleted() {
				released++
			}
			must(t, s.Snapshot(t.Context(), 0, func(v store.View) error { m.compare(t, random, v); return nil }))
			if path := s.path; round%5 == 4 {
				if round%2 == 0 {
					path = crashed(t, s)
				}
				must(t, s.Close())
				s = open(t, path)
			}
		}
		if must(t, s.Close()); released == 0 {
			t.Error("nothing was ever released")
		}
	})
}

func TestABusyStoreCheckpointsUnderAnOpenSnapshot(t *testing.T) {
	s := open(t, newPath(t))
	must(t, s.Commit(t.Context(), creation("first", 1)))
	must(t, s.Snapshot(t.Context(), 0, func(v store.View) error {
		for i := range 3 {
			must(t, s.Commit(t.Context(), creation(strconv.Itoa(i), UnfiledBytes/2)))
		}
		records, err := v.Scan(t.Context(), store.Range{Limit: 9})
		if len(records) != 1 || records[0].Key != "first" {
			t.Errorf("the snapshot has %d records", len(records))
		}
		return err
	}))
	must(t, s.db.View(func(tx *bolt.Tx) error {
		if tx.Bucket(recordsOf(0)).Get([]byte("1")) == nil {
			t.Error("the WAL has grown past its limit")
		}
		return nil
	}))
}

func TestAMalformedGroupIsRefusedAsDamage(t *testing.T) {
	path := crashed(t, open(t, newPath(t)))
	db, err := bolt.Open(path, 0o600, nil)
	must(t, err)
	group := encodeGroup([]store.Commit{creation("a", 10)})
	must(t, db.Update(func(tx *bolt.Tx) error { return appendToWAL(tx, group[:len(group)-1]) }))
	must(t, db.Close())
	refusedUnchanged(t, path, fault.Internal, "damaged")
}

func FuzzDecodeGroup(f *testing.F) {
	f.Add(encodeGroup([]store.Commit{creation("a", 3), {ID: 7, Partition: 3, TrimThrough: 9, Writes: []store.Write{{Key: "b", Delete: true}}}}))
	f.Fuzz(func(t *testing.T, data []byte) {
		commits, err := decodeGroup(bytes.Clone(data))
		if err != nil {
			return
		}
		if again, err := decodeGroup(encodeGroup(commits)); err != nil || !reflect.DeepEqual(commits, again) {
			t.Errorf("%v comes back as %v, %v", commits, again, err)
		}
	})
}

func TestAnIndexByTimeFillsItsPages(t *testing.T) {
	s := open(t, filepath.Join(t.TempDir(), "store.db"))
	c := store.Commit{ID: store.NewVersion()}
	for i := range uint64(2000) {
		c.Writes = append(c.Writes, store.Write{Key: "list/" + store.Number(i)})
	}
	must(t, errors.Join(s.Commit(t.Context(), c), s.Close()))
	db, err := bolt.Open(s.path, 0o600, nil)
	must(t, err)
	defer db.Close()
	must(t, db.View(func(tx *bolt.Tx) error {
		if stats := tx.Bucket(recordsOf(0)).Stats(); stats.LeafInuse < stats.LeafAlloc*3/5 {
			t.Errorf("%d bytes take %d in pages", stats.LeafInuse, stats.LeafAlloc)
		}
		return nil
	}))
}
