package boltstore

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"

	bolt "go.etcd.io/bbolt"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// dump spells out all records and events. A value or an event is spelt by its length.
func dump(t *testing.T, s *Store) (all []string) {
	for p := range store.Partition(store.Partitions) {
		for r, err := range store.All(t.Context(), s, p, store.Range{Limit: 1000}) {
			must(t, err)
			all = append(all, fmt.Sprint(p, r.Key, "=", len(r.Value)))
		}
		events, log, err := s.Events(t.Context(), p, 0, 1000)
		must(t, err)
		for _, e := range events {
			all = append(all, fmt.Sprint(p, log, e.Seq, "=", len(e.Data)))
		}
	}
	return all
}

// killedFile returns a file that has records and events in its buckets, and more in its WAL.
func killedFile(t *testing.T) (file []byte, contents []string) {
	path := newPath(t)
	s := open(t, path)
	for p := range store.Partition(3) {
		c := store.Commit{ID: store.NewVersion(), Partition: p, TrimThrough: 5}
		for i := range uint64(80) {
			c.Writes = append(c.Writes, store.Write{Key: "key/" + store.Number(i), Value: make([]byte, i)})
			c.Events = append(c.Events, make([]byte, i+1))
		}
		must(t, s.Commit(t.Context(), c))
	}
	must(t, s.Close())
	s = open(t, path)
	must(t, s.db.Update(func(tx *bolt.Tx) error {
		for i := range 3 {
			must(t, appendToWAL(tx, encodeGroup([]store.Commit{creation(fmt.Sprint("late/", i), 9)})))
		}
		return nil
	}))
	var copied bytes.Buffer
	must(t, s.db.View(func(tx *bolt.Tx) error { return expect.Err(tx.WriteTo(&copied)) }))
	return copied.Bytes(), dump(t, open(t, written(t, copied.Bytes())))
}

func written(t *testing.T, file []byte) string {
	path := newPath(t)
	must(t, os.WriteFile(path, file, 0o600))
	return path
}

func salvaged(t *testing.T, path string) (contents, problems []string) {
	to := open(t, newPath(t))
	defer to.Close()
	problems, err := Salvage(t.Context(), path, to)
	must(t, err)
	return dump(t, to), problems
}

// Only a value may change unnoticed, since it has a checksum of its own.
func TestNoFlippedBitChangesWhichRecordsThereAreUnnoticed(t *testing.T) {
	sound, want := killedFile(t)
	random, refused := rand.New(rand.NewPCG(5, 6)), 0
	const flips = 300
	sameKey := func(a, b string) bool { return strings.Split(a, "=")[0] == strings.Split(b, "=")[0] }
	for range flips {
		at := random.IntN(len(sound))
		for sound[at] == 0 && at%4096 > 64 {
			at = random.IntN(len(sound))
		}
		file := bytes.Clone(sound)
		file[at] ^= 1 << random.IntN(8)
		s := &Store{path: written(t, file)}
		if err := s.guard(s.inspect); errors.Is(err, store.ErrDamaged) {
			refused++
			continue
		}
		s = open(t, s.path)
		if !slices.EqualFunc(dump(t, s), want, sameKey) {
			t.Errorf("a wrong bit in byte %d changed the contents", at)
		}
		must(t, s.Close())
	}
	if refused < flips/4 || refused == flips {
		t.Errorf("%d of %d files were refused", refused, flips)
	}
}

func TestWhatBoltCannotSeeIsRefusedAndTheRestIsSalvaged(t *testing.T) {
	sound, want := killedFile(t)
	wal := func(tx *bolt.Tx) *bolt.Bucket { return tx.Bucket([]byte(walBucket)) }
	for words, c := range map[string]struct {
		damage func(*bolt.Tx) error
		// differs is how many records and events are lost or changed.
		differs int
	}{
		"has 79 records, and should have 80": {func(tx *bolt.Tx) error {
			return tx.Bucket(recordsOf(1)).Delete([]byte("key/" + store.Number(7)))
		}, 1},
		"version of a record in partition 1": {func(tx *bolt.Tx) error {
			return tx.Bucket(recordsOf(1)).Put([]byte("key/"+store.Number(0)), []byte("an older"))
		}, 0},
		"events of partition 2": {func(tx *bolt.Tx) error { return tx.Bucket(eventsOf(2)).Delete(seqKey(40)) }, 1},
		"has 2 of 3 groups": {func(tx *bolt.Tx) error {
			return wal(tx).DeleteBucket(seqKey(wal(tx).Sequence() - 2))
		}, 1 + 80 + 3},
		"write-ahead log is damaged": {func(tx *bolt.Tx) error {
			group := wal(tx).Bucket(seqKey(wal(tx).Sequence()))
			return group.Put([]byte(groupKey), bytes.Replace(group.Get([]byte(groupKey)), []byte("late/2"), []byte("late/3"), 1))
		}, 0},
		"summary is damaged": {func(tx *bolt.Tx) error { return tx.Bucket([]byte(metaBucket)).Delete([]byte(summaryKey)) }, 0},
		"format number is damaged": {func(tx *bolt.Tx) error {
			return tx.Bucket([]byte(metaBucket)).Put([]byte(formatKey), []byte("3"))
		}, 0},
	} {
		t.Run(words, func(t *testing.T) {
			path := written(t, sound)
			db := expect.Must(bolt.Open(path, 0, nil))
			must(t, errors.Join(db.Update(c.damage), db.Close()))
			refusedUnchanged(t, path, fault.Internal, words)
			got, problems := salvaged(t, path)
			differs := slices.DeleteFunc(slices.Clone(want), func(line string) bool { return slices.Contains(got, line) })
			if len(differs) != c.differs || !strings.Contains(strings.Join(problems, "; "), words) {
				t.Errorf("the copy lacks %q, and the problems are %q", differs, problems)
			}
		})
	}
}

func TestAZeroedPageLosesOnlyItsOwnRecords(t *testing.T) {
	file, want := killedFile(t)
	clear(file[bytes.LastIndex(file, []byte("key/"+store.Number(70)))/4096*4096:][:4096])
	got, problems := salvaged(t, written(t, file))
	if lost := len(want) - len(got); lost == 0 || lost >= 80 || !strings.Contains(strings.Join(problems, "; "), "should have 80") {
		t.Errorf("%d were lost, and the problems are %q", lost, problems)
	}
	clear(file)
	wantError(t, expect.Err(Salvage(t.Context(), written(t, file), open(t, newPath(t)))), fault.WrongState, "restore a backup")
}

func TestAFileOfFormat1StaysSoUntilItIsRaised(t *testing.T) {
	sound, want := killedFile(t)
	path := written(t, sound)
	db := expect.Must(bolt.Open(path, 0, nil))
	must(t, db.Update(func(tx *bolt.Tx) error {
		meta, wal := tx.Bucket([]byte(metaBucket)), tx.Bucket([]byte(walBucket))
		return errors.Join(meta.Delete([]byte(summaryKey)), meta.Put([]byte(formatKey), []byte("1")),
			wal.Bucket(seqKey(wal.Sequence())).Delete([]byte(groupSumKey)))
	}))
	must(t, db.Close())
	wantError(t, expect.Err(Salvage(t.Context(), path, open(t, newPath(t)))), fault.WrongState, "format 1")
	s := open(t, path)
	before := expect.Must(s.Format(t.Context()))
	must(t, s.RaiseFormat(t.Context()))
	var killed bytes.Buffer
	must(t, s.db.View(func(tx *bolt.Tx) error { return expect.Err(tx.WriteTo(&killed)) }))
	must(t, s.Close())
	for _, path := range []string{path, written(t, killed.Bytes())} {
		s = open(t, path)
		if after := expect.Must(s.Format(t.Context())); before != 1 || after != store.Format || !slices.Equal(dump(t, s), want) {
			t.Errorf("the format went from %d to %d, or the contents changed", before, after)
		}
	}
}
