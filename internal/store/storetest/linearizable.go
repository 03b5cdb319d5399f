package storetest

import (
	"errors"
	"math"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
)

// pair is the versions of the two records that a partition's commits change.
type pair [2]store.Version

// call is a read of a pair, or a commit that checks both records and writes one.
type call struct {
	partition store.Partition
	seen      pair
	id        store.Version // 0 for a read
	target    int
	outcome   error
}

// Linearizable has several clients read and commit through the given handles of
// one store, and checks that some order of their calls explains every answer. It
// also checks that each applied commit has one event in the log. disturb, if not
// nil, runs meanwhile, and the clients go on until it returns.
func Linearizable(t *testing.T, disturb func(), handles ...store.Store) {
	t.Helper()
	const clients, rounds = 6, 25
	var (
		wg         sync.WaitGroup
		faultsOver atomic.Bool
		clock      atomic.Int64
		mu         sync.Mutex
		history    []porcupine.Operation
	)
	record := func(c *call, do func() error) error {
		began := clock.Add(1)
		c.outcome = do()
		ended := clock.Add(1)
		switch {
		case c.outcome == nil, errors.Is(c.outcome, store.ErrConflict):
		case disturb == nil || !fault.IsRetryable(c.outcome):
			t.Errorf("a call failed: %v", c.outcome)
			return c.outcome
		case errors.Is(c.outcome, store.ErrUnknown):
			ended = math.MaxInt64
		default:
			return c.outcome
		}
		mu.Lock()
		defer mu.Unlock()
		history = append(history, porcupine.Operation{Input: *c, Call: began, Return: ended})
		return c.outcome
	}
	for client := range clients {
		s, random := handles[client%len(handles)], rand.New(rand.NewPCG(3, uint64(client)))
		wg.Go(func() {
			for left := rounds; left > 0 && !t.Failed(); {
				if faultsOver.Load() {
					left--
				} else {
					time.Sleep(2 * time.Millisecond) // keeps the history small enough to check
				}
				c := &call{partition: store.Partition(random.IntN(3) * 7), target: random.IntN(2)}
				if record(c, func() error { return c.read(t, s) }) == nil {
					c.id = store.NewVersion()
					_ = record(c, func() error { return c.commit(t, s) })
				}
			}
		})
	}
	func() {
		defer wg.Wait()
		defer faultsOver.Store(true)
		if disturb != nil {
			disturb()
		}
	}()
	for p := range store.Partition(store.Partitions) {
		if !porcupine.CheckOperations(pairModel(), resolveUnknown(t, handles[0], p, history)) {
			t.Errorf("no order of the calls explains the answers of partition %d", p)
		}
	}
}

func (c *call) read(t *testing.T, s store.Store) error {
	records, err := s.Get(t.Context(), c.partition, "0", "1")
	if err == nil {
		c.seen = pair{records[0].Version, records[1].Version}
	}
	return err
}

func (c *call) commit(t *testing.T, s store.Store) error {
	return s.Commit(t.Context(), store.Commit{
		ID: c.id, Partition: c.partition,
		Checks: []store.Check{{Key: "0", Version: c.seen[0]}, {Key: "1", Version: c.seen[1]}},
		Writes: put([]string{"0", "1"}[c.target], ""), Events: events(store.Number(uint64(c.id))),
	})
}

// resolveUnknown picks a partition's calls, and learns from its log how the unknown ones ended.
func resolveUnknown(t *testing.T, s store.Store, p store.Partition, history []porcupine.Operation) (resolved []porcupine.Operation) {
	t.Helper()
	log, _, err := s.Events(t.Context(), p, 0, math.MaxInt)
	must(t, err)
	logged := map[string]int{}
	for _, e := range log {
		logged[string(e.Data)]++
	}
	applied := 0
	for _, op := range history {
		c, _ := op.Input.(call)
		if c.partition != p {
			continue
		}
		times := logged[store.Number(uint64(c.id))]
		if errors.Is(c.outcome, store.ErrUnknown) {
			if times == 0 {
				continue
			}
			c.outcome = nil
		}
		if c.id != 0 && c.outcome == nil {
			applied++
			if times != 1 {
				t.Errorf("the applied commit %x is in the log %d times", c.id, times)
			}
		}
		op.Input = c
		resolved = append(resolved, op)
	}
	if len(log) != applied {
		t.Errorf("partition %d has %d events of %d applied commits", p, len(log), applied)
	}
	return resolved
}

func pairModel() porcupine.Model {
	return porcupine.Model{
		Init: func() any { return pair{} },
		Step: func(state, input, _ any) (bool, any) {
			now, _ := state.(pair)
			c, _ := input.(call)
			current := c.seen == now
			if c.outcome != nil {
				return !current, now
			}
			if c.id != 0 {
				now[c.target] = c.id
			}
			return current, now
		},
	}
}
