package store_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/yakgate/yakgate/internal/store"
)

func TestReadsAcrossPartitionsAreCompleteInTwoRoundTripsHoweverKeysAreSpread(t *testing.T) {
	for _, used := range []int{1, 3, store.Partitions} {
		synctest.Test(t, func(t *testing.T) {
			const roundTrip = 25 * time.Millisecond
			near, random := open(t), rand.New(rand.NewPCG(uint64(used), 0))
			var addresses []store.Address
			var keys []string
			var byPartition [store.Partitions][]string
			for i := range 400 {
				a := store.Address{Partition: store.Partition(random.IntN(used)), Key: fmt.Sprintf("k/%03d", i)}
				addresses, keys = append(addresses, a), append(keys, a.Key)
				byPartition[a.Partition] = append(byPartition[a.Partition], a.Key)
			}
			for p, keys := range byPartition {
				put(t, near, store.Partition(p), "", keys...)
			}
			s, began := distant{near, roundTrip}, time.Now()
			records, err := store.GetAcross(t.Context(), s, addresses)
			if must(t, err); keysOf(records) != strings.Join(keys, " ") || time.Since(began) != roundTrip {
				t.Errorf("got %s after %s", keysOf(records), time.Since(began))
			}
			for _, reverse := range []bool{false, true} {
				for _, limit := range []int{1, 8, 9, 101, 399, 400, 1000} {
					began := time.Now()
					records, err := store.ScanAcross(t.Context(), s, store.Range{Prefix: "k/", Reverse: reverse, Limit: limit})
					if must(t, err); keysOf(records) != strings.Join(keys[:min(limit, len(keys))], " ") {
						t.Errorf("%d keys of %d partitions are %s", limit, used, keysOf(records))
					}
					if took := time.Since(began); took > 2*roundTrip || used == store.Partitions && took > roundTrip {
						t.Errorf("%d keys of %d partitions took %s", limit, used, took)
					}
				}
				slices.Reverse(keys)
			}
		})
	}
}
