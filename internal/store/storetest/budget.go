package storetest

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/yakgate/yakgate/internal/store"
)

// upToBytes returns the records up to the one that takes their total size to bytes.
func upToBytes(records []store.Record, bytes int) []store.Record {
	for i, r := range records {
		if bytes -= r.Size(); bytes <= 0 {
			return records[:i+1]
		}
	}
	return records
}

func readsStopAtTheirBytes(t *testing.T, s store.Store) {
	random := rand.New(rand.NewPCG(1, 2))
	var writes []store.Write
	keys := []string{"absent"}
	for i := range 300 {
		sizes := [...]int{0, 0, 10, 10, 100, 5000}
		keys = append(keys, fmt.Sprintf("k/%03d", i))
		writes = append(writes, store.Write{Key: keys[i+1], Value: make([]byte, sizes[random.IntN(len(sizes))])})
	}
	commit(t, s, store.Commit{Writes: writes})
	all, err := s.Get(t.Context(), part, keys...)
	must(t, err)
	for _, bytes := range []int{1, 5, 6, 500, 5000, 20_000, 150_000, 1 << 20} {
		some, err := s.GetSome(t.Context(), part, bytes, keys...)
		must(t, err)
		// A store may count a few bytes of its own for each record.
		const ownBytes = 16
		most, least := len(upToBytes(all, bytes)), len(upToBytes(all, bytes-ownBytes*len(some)))
		if len(some) < least || len(some) > most || !sameRecords(some, all[:len(some)]) {
			t.Fatalf("a read of %d bytes has %d records, want the first %d to %d", bytes, len(some), least, most)
		}

		for _, reverse := range []bool{false, true} {
			r := store.Range{Prefix: "k/", Reverse: reverse, Limit: len(keys), Bytes: bytes}
			want := slices.Clone(all[1:])
			if reverse {
				slices.Reverse(want)
			}
			want = upToBytes(want, bytes)
			check := func(got []store.Record, err error) error {
				if err == nil && (!sameRecords(got, want) || r.Ended(got) != (len(want) == len(writes))) {
					return fmt.Errorf("%+v has %d records and has ended: %v; want %d", r, len(got), r.Ended(got), len(want))
				}
				return err
			}
			must(t, check(s.Scan(t.Context(), part, r)))
			must(t, s.Snapshot(t.Context(), part, func(v store.View) error { return check(v.Scan(t.Context(), r)) }))
		}
	}
}
