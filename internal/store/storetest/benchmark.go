package storetest

import (
	"sync"
	"sync/atomic"
	"testing"

	"github.com/yakgate/yakgate/internal/store"
)

// Benchmark times commits shaped like a job's, from one caller and from 64.
func Benchmark(b *testing.B, s store.Store) {
	value, event := make([]byte, 600), make([]byte, 200)
	var serial atomic.Uint64
	for name, callers := range map[string]int{"alone": 1, "concurrent": 64} {
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			var wg sync.WaitGroup
			last := serial.Load() + uint64(b.N)
			for range callers {
				wg.Go(func() {
					for n := serial.Add(1); n <= last; n = serial.Add(1) {
						id := store.NewVersion()
						key := "job/" + store.Number(uint64(id))
						if err := s.Commit(b.Context(), store.Commit{
							ID: id, Partition: store.Partition(n % store.Partitions), Checks: []store.Check{{Key: key}},
							Writes: []store.Write{{Key: key, Value: value}, {Key: "time/" + store.Number(n)}}, Events: [][]byte{event},
						}); err != nil {
							b.Error(err)
							return
						}
					}
				})
			}
			wg.Wait()
		})
	}
}
