package checksum

import (
	"context"
	"errors"

	"golang.org/x/sync/errgroup"
	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
)

// stateKey is the key of a partition's recordv1.PartitionState.
const stateKey = store.ReservedKey

const (
	// upgradePage is how many records an upgrade reads at once.
	upgradePage = 128
	// upgradeWorkers is how many partitions it works on at once, so that their commits share syncs.
	upgradeWorkers = 4
)

// state is a partition's state as it was read.
type state struct {
	*recordv1.PartitionState
	partition store.Partition
	version   store.Version
}

// loadState reads a partition's state.
func (s *Store) loadState(ctx context.Context, p store.Partition) (state, error) {
	st := state{PartitionState: new(recordv1.PartitionState), partition: p}
	records, err := s.Backend.Get(ctx, p, stateKey)
	if err != nil || records[0].Version == 0 {
		return st, err
	}
	st.version = records[0].Version
	_, value, ok := correct(p, stateKey, records[0].Value)
	if !ok {
		return st, s.inferState(ctx, st)
	}
	return st, store.Decode(store.Record{Key: stateKey, Value: value}, st.PartitionState)
}

// inferState fills in a state whose record is lost, so that the store opens and can be repaired. Without
// the state, whatever format 1 wrote would pass for damage, and a repair would set it aside.
func (s *Store) inferState(ctx context.Context, st state) error {
	p := st.partition
	// An upgrade reaches the last record last.
	last, err := s.Backend.Scan(ctx, p, store.Range{After: stateKey, Reverse: true, Limit: 1})
	if err != nil {
		return err
	}
	for _, r := range last {
		if _, _, ok := correct(p, r.Key, r.Value); !ok {
			return fault.New(fault.WrongState,
				"partition %d has lost the record that says how far its upgrade has come; restore a backup", p)
		}
	}
	for {
		events, _, err := s.Backend.Events(ctx, p, st.GetLastPlainEvent(), upgradePage)
		if err != nil || len(events) == 0 {
			return err
		}
		for _, e := range events {
			if _, ok := intact(p, "", e.Data); ok {
				return nil
			}
			st.LastPlainEvent = e.Seq
		}
	}
}

// saveState commits a state together with some writes, unless another process has changed the state.
func (s *Store) saveState(ctx context.Context, st state, writes ...store.Write) error {
	value, err := proto.Marshal(st.PartitionState)
	if err != nil {
		return err
	}
	writes = append(writes, store.Write{Key: stateKey, Value: encode(st.partition, stateKey, value)})
	return store.WriteIf(s.Backend, st.partition, store.Check{Key: stateKey, Version: st.version}, writes...)(ctx)
}

func (s *Store) loadStates(ctx context.Context) error {
	format, err := s.Format(ctx)
	if err != nil {
		return err
	}
	var partitions errgroup.Group
	for p := range store.Partition(store.Partitions) {
		partitions.Go(func() error {
			st, err := s.loadState(ctx, p)
			s.partitions[p].outdated = format < store.Format || st.GetUpgrading()
			s.partitions[p].lastPlainEvent = st.GetLastPlainEvent()
			return err
		})
	}
	return partitions.Wait()
}

// Outdated reports whether the store needs an Upgrade.
func (s *Store) Outdated() bool {
	for _, p := range s.partitions {
		if p.outdated {
			return true
		}
	}
	return false
}

// Upgrade takes a store from format 1 to format 2. It can be cut short at any point and called again,
// and several processes may call it at once. No gateway that writes format 1 can use the store
// afterwards, so none should be running. Call Upgrade before any concurrent use of s.
func (s *Store) Upgrade(ctx context.Context) error {
	if !s.Outdated() {
		return nil
	}
	// The partitions are marked first. After that, the store's format alone no longer says that they are done.
	for p := range store.Partition(store.Partitions) {
		if !s.partitions[p].outdated {
			continue
		}
		marked := state{PartitionState: &recordv1.PartitionState{Upgrading: true}, partition: p}
		if err := s.saveState(ctx, marked); err != nil && !errors.Is(err, store.ErrConflict) {
			return err
		}
	}
	if err := s.RaiseFormat(ctx); err != nil {
		return err
	}
	partitions, working := errgroup.WithContext(ctx)
	partitions.SetLimit(upgradeWorkers)
	for p := range store.Partition(store.Partitions) {
		partitions.Go(func() error { return s.upgradePartition(working, p) })
	}
	if err := partitions.Wait(); err != nil {
		return err
	}
	return s.loadStates(ctx)
}

func (s *Store) upgradePartition(ctx context.Context, p store.Partition) error {
	for {
		st, err := s.loadState(ctx, p)
		if err != nil || !st.GetUpgrading() {
			return err
		}
		// A conflict means that another process has done this step.
		if err := s.upgradeStep(ctx, st); err != nil && !errors.Is(err, store.ErrConflict) {
			return err
		}
	}
}

// upgradeStep gives the next records their checksums, or ends the partition's upgrade if there are none.
func (s *Store) upgradeStep(ctx context.Context, st state) error {
	p := st.partition
	rest := store.Range{After: max(string(st.GetUpgradedThrough()), stateKey), Limit: upgradePage, Bytes: store.ReadBytes}
	records, err := s.Backend.Scan(ctx, p, rest)
	if err != nil {
		return err
	}
	if len(records) == 0 {
		_, log, err := s.Backend.Events(ctx, p, 0, 0)
		if err != nil {
			return err
		}
		st.PartitionState = &recordv1.PartitionState{LastPlainEvent: log.Head}
		return s.saveState(ctx, st)
	}
	var writes []store.Write
	for _, r := range records {
		writes = append(writes, store.Write{Key: r.Key, Value: encode(p, r.Key, r.Value)})
		st.UpgradedThrough = []byte(r.Key)
	}
	return s.saveState(ctx, st, writes...)
}
