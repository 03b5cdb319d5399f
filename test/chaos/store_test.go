package chaos

import (
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"sync"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/redisstore"
	"github.com/yakgate/yakgate/test/testbed"
)

// registers is how many records the store's clients contend for, one to a partition.
const registers = 4

// swap is a commit that replaces one version of a register with another. If they are
// the same it writes nothing, and confirms a read.
type swap struct {
	register     store.Partition
	from, to     store.Version
	began, ended time.Time
	// acknowledged is false if the store could not say whether it was applied.
	acknowledged bool
}

// startSwapping has a client of the store share each gateway's way to Redis, and so
// its partitions. stop ends with a confirmed read of every register.
func (s *site) startSwapping(seed uint64) (stop func()) {
	ctx, cancel := context.WithCancel(s.t.Context())
	var clients sync.WaitGroup
	var last store.Store
	for i, g := range s.gateways {
		handle, err := redisstore.Open(ctx, redisstore.Options{URL: g.storeURL + "?prefix=registers:", Durability: redisstore.All})
		must(s.t, err)
		s.t.Cleanup(func() { cancel(); clients.Wait(); _ = handle.Close() })
		last = handle
		random := rand.New(rand.NewPCG(^seed, uint64(i)))
		clients.Go(func() {
			for ctx.Err() == nil {
				s.swap(handle, store.Partition(random.IntN(registers)), random.IntN(3) > 0)
				time.Sleep(time.Duration(random.IntN(200)) * time.Millisecond)
			}
		})
	}
	return func() {
		cancel()
		clients.Wait()
		for register := range store.Partition(registers) {
			testbed.Eventually(s.t, "a last read of the store", func() bool { return s.swap(last, register, false) })
		}
	}
}

func (s *site) swap(handle store.Store, register store.Partition, write bool) (acknowledged bool) {
	const key = "register"
	ctx := s.t.Context()
	records, err := handle.Get(ctx, register, key)
	if err != nil {
		return false
	}
	op := swap{register: register, from: records[0].Version, to: records[0].Version, began: time.Now()}
	commit := store.Commit{ID: store.NewVersion(), Partition: register, Checks: []store.Check{{Key: key, Version: op.from}}}
	if write {
		op.to, commit.Writes = commit.ID, []store.Write{{Key: key}}
	}
	err = handle.Commit(ctx, commit)
	op.ended, op.acknowledged = time.Now(), err == nil
	// A commit that the store refused is left out, so the check fails if it took effect.
	if err == nil || write && errors.Is(err, store.ErrUnknown) {
		s.record(func(h *history) { h.swaps = append(h.swaps, op) })
	}
	return err == nil
}

// linearizable reports whether one order of a register's swaps, each within its call,
// explains all that were acknowledged. Of the others, those took effect on which an
// acknowledged one builds, and they may have done so at any later time.
func linearizable(swaps []swap, register store.Partition) bool {
	var operations []porcupine.Operation
	inDoubt := map[store.Version]swap{}
	for _, op := range swaps {
		if !op.acknowledged {
			inDoubt[op.to] = op
		}
	}
	add := func(op swap, ended int64) {
		operations = append(operations, porcupine.Operation{Input: op, Call: int64(op.began.Sub(swaps[0].began)), Return: ended})
	}
	for _, op := range swaps {
		if op.register != register || !op.acknowledged {
			continue
		}
		add(op, int64(op.ended.Sub(swaps[0].began)))
		for before, ok := inDoubt[op.from]; ok; before, ok = inDoubt[before.from] {
			delete(inDoubt, before.to)
			add(before, math.MaxInt64)
		}
	}
	return porcupine.CheckOperations(porcupine.Model{
		Init: func() any { return store.Version(0) },
		Step: func(state, input, _ any) (bool, any) {
			op, _ := input.(swap)
			return state == op.from, op.to
		},
	}, operations)
}

func TestOnlyHistoriesThatOneCopyCouldGiveAreLinearizable(t *testing.T) {
	op := func(second int, from, to store.Version, acknowledged bool) swap {
		return swap{from: from, to: to, began: at(second), ended: at(second + 1), acknowledged: acknowledged}
	}
	for name, c := range map[string]struct {
		swaps []swap
		want  bool
	}{
		"a commit in doubt was applied":   {[]swap{op(0, 0, 1, false), op(2, 1, 2, false), op(4, 2, 2, true)}, true},
		"a commit in doubt was dropped":   {[]swap{op(0, 0, 1, false), op(2, 0, 2, true)}, true},
		"an acknowledged commit is gone":  {[]swap{op(0, 0, 1, true), op(2, 0, 0, true)}, false},
		"two commits replace one version": {[]swap{op(0, 0, 1, true), op(0, 0, 2, true)}, false},
		"a refused commit took effect":    {[]swap{op(0, 7, 7, true)}, false},
	} {
		if got := linearizable(c.swaps, 0); got != c.want {
			t.Errorf("%s: linearizable is %v", name, got)
		}
	}
}
