package checksum

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/boltstore"
	"github.com/yakgate/yakgate/internal/store/storetest"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

const part store.Partition = 3

func newBackend(t *testing.T) *boltstore.Store {
	backend := expect.Must(boltstore.Open(filepath.Join(t.TempDir(), "store.db")))
	t.Cleanup(func() { _ = backend.Close() })
	return backend
}

// rig is a store with checksums, and the damage that it has reported.
type rig struct {
	*Store
	t        *testing.T
	reported []Damage
}

func open(t *testing.T, backend store.Backend) *rig {
	r := &rig{Store: expect.Must(Open(t.Context(), backend, []byte("lost"))), t: t}
	r.OnDamage(func(d Damage) { r.reported = append(r.reported, d) })
	return r
}

func commit(t *testing.T, s store.Store, c store.Commit) {
	c.ID = store.NewVersion()
	expect.OK(s.Commit(t.Context(), c))
}

// putRaw stores bytes past the checksums.
func (r *rig) putRaw(key string, stored []byte) {
	commit(r.t, r.Backend, store.Commit{Partition: part, Writes: []store.Write{{Key: key, Value: stored}}})
}

func (r *rig) findings() (all []Finding) {
	for v := r.Verify(part); !v.Done(); {
		all = append(all, expect.Must(v.Next(r.t.Context()))...)
	}
	return all
}

func (r *rig) repairAll() {
	r.t.Helper()
	for _, f := range r.findings() {
		if !expect.Must(r.StillDamaged(r.t.Context(), f.Damage)) {
			r.t.Errorf("%v passes for repaired", f)
		}
		expect.OK(r.Repair(r.t.Context(), f))
		if expect.Must(r.StillDamaged(r.t.Context(), f.Damage)) {
			r.t.Errorf("%v is still damaged", f)
		}
	}
	r.reported = nil
}

// contents spells out a partition's records and events.
func contents(t *testing.T, s store.Store, p store.Partition) (all []string) {
	for record, err := range store.All(t.Context(), s, p, store.Range{Limit: 50}) {
		expect.OK(err)
		all = append(all, record.Key+"="+string(record.Value))
	}
	events, _, err := s.Events(t.Context(), p, 0, 1000)
	expect.OK(err)
	for _, e := range events {
		all = append(all, fmt.Sprint(e.Seq, "=", string(e.Data)))
	}
	return all
}

func flipped(stored []byte, bits ...int) []byte {
	for _, bit := range bits {
		stored[bit/8] ^= 1 << (bit % 8)
	}
	return stored
}

func TestConformance(t *testing.T) {
	storetest.Run(t, func(t *testing.T) store.Store { return expect.Must(Open(t.Context(), newBackend(t), nil)) })
}

func TestOneWrongBitIsReportedAndReadCorrectly(t *testing.T) {
	r := open(t, newBackend(t))
	r.putRaw("job", flipped(encode(part, "job", []byte("queued")), 9))
	commit(t, r.Backend, store.Commit{Partition: part, Events: [][]byte{flipped(encode(part, "", []byte("made")), 3)}})
	want := []string{"job=queued", "1=made"}
	if got := contents(t, r, part); !slices.Equal(got, want) ||
		!slices.Equal(r.reported, []Damage{{part, "job", 0, true}, {part, "", 1, true}}) {
		t.Errorf("read %q, and reported %v", got, r.reported)
	}
	r.repairAll()
	if got := contents(t, r, part); !slices.Equal(got, want) || r.reported != nil {
		t.Errorf("after the repair, read %q, and reported %v", got, r.reported)
	}
}

func TestWorseDamageIsNeverReturned(t *testing.T) {
	for name, stored := range map[string][]byte{
		"two bits":          flipped(encode(part, "job", []byte("queued")), 9, 20),
		"another key":       encode(part, "key", []byte("queued")),
		"another partition": encode(part+1, "job", []byte("queued")),
		"no checksum":       []byte("queued"),
		"zeroed":            make([]byte, 8),
		"empty":             nil,
	} {
		t.Run(name, func(t *testing.T) {
			r := open(t, newBackend(t))
			r.putRaw("job", stored)
			commit(t, r.Backend, store.Commit{Partition: part, Events: [][]byte{stored}})
			scan := func(v store.View) error { return expect.Err(v.Scan(t.Context(), store.Range{Limit: 9})) }
			for _, err := range []error{
				expect.Err(r.Get(t.Context(), part, "other", "job")), scan(live{r, part}), r.Snapshot(t.Context(), part, scan),
			} {
				expect.Fault(t, err, fault.Internal, `"job" in partition 3`)
				if !errors.Is(err, store.ErrDamaged) {
					t.Errorf("got %v", err)
				}
			}
			if found := r.findings(); len(found) != 2 || found[0].Correctable || string(found[0].Stored) != string(stored) {
				t.Errorf("found %v", found)
			}
			r.repairAll()
			if got := contents(t, r, part); !slices.Equal(got, []string{"1=lost"}) || r.reported != nil {
				t.Errorf("after the repair, read %q, and reported %v", got, r.reported)
			}
		})
	}
}

func TestARecordWithAWrongBitInItsKeyMovesBackUnlessANewerOneIsThere(t *testing.T) {
	r := open(t, newBackend(t))
	r.putRaw("job/3", encode(part, "job/1", []byte("moved")))
	r.putRaw("job/6", encode(part, "job/4", []byte("older")))
	r.putRaw("job/4", encode(part, "job/4", []byte("newer")))
	expect.Fault(t, expect.Err(r.Get(t.Context(), part, "job/3")), fault.Internal, "damaged")
	r.repairAll()
	if got := contents(t, r, part); !slices.Equal(got, []string{"job/1=moved", "job/4=newer"}) {
		t.Errorf("read %q", got)
	}
}

func TestARepairLeavesARecordThatWasWrittenSince(t *testing.T) {
	r := open(t, newBackend(t))
	r.putRaw("job", nil)
	found := r.findings()
	r.putRaw("job", encode(part, "job", []byte("new")))
	if err := r.Repair(t.Context(), found[0]); !errors.Is(err, store.ErrConflict) || contents(t, r, part)[0] != "job=new" {
		t.Errorf("got %v", err)
	}
}

// oldBackend has format 1 until that is raised, and dies after a number of writes.
type oldBackend struct {
	store.Backend
	raised atomic.Bool
	writes atomic.Int64
}

var errKilled = errors.New("killed")

func (b *oldBackend) Format(context.Context) (int, error) {
	if b.raised.Load() {
		return store.Format, nil
	}
	return 1, nil
}

func (b *oldBackend) RaiseFormat(context.Context) error {
	if b.writes.Add(-1) < 0 {
		return errKilled
	}
	b.raised.Store(true)
	return nil
}

func (b *oldBackend) Commit(ctx context.Context, c store.Commit) error {
	if b.writes.Add(-1) < 0 {
		return errKilled
	}
	return b.Backend.Commit(ctx, c)
}

func newOldBackend(t *testing.T) (b *oldBackend, want []string) {
	b = &oldBackend{Backend: newBackend(t)}
	c := store.Commit{Partition: part, Events: [][]byte{[]byte("first"), []byte("second")}}
	for i := range 2*upgradePage + 5 {
		c.Writes = append(c.Writes, store.Write{Key: fmt.Sprint("key/", i), Value: make([]byte, i%20)})
	}
	commit(t, b.Backend, c)
	return b, contents(t, b, part)
}

func wantUpgraded(t *testing.T, b *oldBackend, want []string) {
	t.Helper()
	b.writes.Store(1)
	r := open(t, b)
	commit(t, r, store.Commit{Partition: part, Events: [][]byte{[]byte("third")}})
	if got := contents(t, r, part); r.Outdated() || !slices.Equal(got, append(want, "3=third")) || r.findings() != nil {
		t.Errorf("read %q, and reported %v", got, r.reported)
	}
}

func TestAnUpgradeThatIsKilledAtEachStepLosesNothing(t *testing.T) {
	b, want := newOldBackend(t)
	r := open(t, b)
	expect.Fault(t, r.Commit(t.Context(), store.Commit{ID: 1}), fault.WrongState, "format 1")
	// Each try gets one write further, and what it leaves must read as before.
	for budget := int64(0); ; budget++ {
		b.writes.Store(min(budget, store.Partitions+2))
		err := r.Upgrade(t.Context())
		r = open(t, b)
		if got := contents(t, r, part); !slices.Equal(got, want) || r.reported != nil {
			t.Fatalf("after %d tries, read %q, and reported %v", budget, got, r.reported)
		}
		if !errors.Is(err, errKilled) {
			if expect.OK(err); budget < store.Partitions {
				t.Fatalf("it took only %d tries", budget)
			}
			break
		}
	}
	wantUpgraded(t, b, want)
}

func TestUpgradesThatRaceAddEachChecksumOnce(t *testing.T) {
	b, want := newOldBackend(t)
	b.writes.Store(1 << 20)
	late := open(t, b)
	var upgrades sync.WaitGroup
	for range 4 {
		r := open(t, b)
		upgrades.Go(func() { expect.OK(r.Upgrade(t.Context())) })
	}
	upgrades.Wait()
	expect.OK(late.Upgrade(t.Context()))
	wantUpgraded(t, b, want)
}

func TestALostStateMakesNoOldDataPassForDamage(t *testing.T) {
	b, want := newOldBackend(t)
	b.writes.Store(1 << 20)
	r := open(t, b)
	r.putRaw(stateKey, []byte("lost in an upgrade"))
	expect.Fault(t, expect.Err(Open(t.Context(), b, nil)), fault.WrongState, "restore a backup")

	commit(t, b, store.Commit{Partition: part, Writes: []store.Write{{Key: stateKey, Delete: true}}})
	expect.OK(r.Upgrade(t.Context()))
	r.putRaw(stateKey, []byte("lost afterwards"))
	r = open(t, b)
	if found := r.findings(); len(found) != 1 || found[0].Key != stateKey {
		t.Errorf("found %v", found)
	}
	r.repairAll()
	wantUpgraded(t, b, want)
}
