package boltstore

import (
	"encoding/binary"
	"errors"
	"sync"

	"github.com/tidwall/btree"
	bolt "go.etcd.io/bbolt"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/yakgate/yakgate/internal/base/diskspace"
	"github.com/yakgate/yakgate/internal/store"
)

// The WAL's bucket has a nested bucket for each group of commits, which holds the group and its
// checksum. If groups were plain values they would share pages, and each would be written again with
// the next few.
const (
	walBucket   = "unfiled" // Part of the file format.
	groupKey    = "commits"
	groupSumKey = "sum"
)

// memtable is what the commits in the WAL have changed in one partition. Reads see it on top of the
// partition's buckets.
type memtable struct {
	// records holds a deleted record with version 0.
	records *btree.Map[string, store.Record]
	log     store.Log
	// events is the newest events of the log. The partition's bucket has the earlier ones.
	events [][]byte
}

// partition is changed only by the writer, so the writer reads it without the lock.
type partition struct {
	mu sync.RWMutex
	memtable
}

// lastCheckpointed is the number of the event before the memtable's first.
func (m memtable) lastCheckpointed() uint64 { return m.log.Head - uint64(len(m.events)) }

// reset empties the memtable, once the buckets hold all of its contents.
func (p *partition) reset(log store.Log) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.memtable = memtable{records: new(btree.Map[string, store.Record]), log: log}
}

// add applies a commit to the memtable. It does not copy the commit's bytes.
func (p *partition) add(c store.Commit) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, w := range c.Writes {
		r := store.Record{Key: w.Key}
		if !w.Delete {
			r.Value, r.Version = w.Value, c.ID
		}
		p.records.Set(w.Key, r)
	}
	if c.TrimThrough > p.log.Head {
		p.log.Head = c.TrimThrough
		p.events = nil
	}
	p.log.Trimmed = max(p.log.Trimmed, c.TrimThrough)
	p.log.Head += uint64(len(c.Events))
	p.events = append(p.events, c.Events...)
}

// writeTo writes the memtable into a partition's buckets, and updates their tally. Doing so twice does
// no harm.
func (m memtable) writeTo(tx *bolt.Tx, p store.Partition, t *tally) (err error) {
	records, events := tx.Bucket(recordsOf(p)), tx.Bucket(eventsOf(p))
	// Most keys are in indexes by time, which grow at their ends. An even split would leave those pages half empty.
	// A higher value than this one wastes more room among the other keys than it saves.
	records.FillPercent = 0.7
	m.records.Scan(func(name string, r store.Record) bool {
		err = writeRecord(records, t, []byte(name), r)
		return err == nil
	})
	t.Log = m.log
	if err != nil || bounds(events) == m.log {
		return err
	}
	events.FillPercent = 1 // nothing is ever inserted between events
	if _, err := trimEvents(events, m.log.Trimmed); err != nil {
		return err
	}
	for seq := max(m.lastCheckpointed(), m.log.Trimmed) + 1; seq <= m.log.Head; seq++ {
		if err := events.Put(seqKey(seq), m.events[seq-m.lastCheckpointed()-1]); err != nil {
			return err
		}
	}
	return events.SetSequence(m.log.Head)
}

// writeRecord puts a record into a bucket, or deletes it if its version is 0. It updates the bucket's tally.
func writeRecord(records *bolt.Bucket, t *tally, key []byte, r store.Record) error {
	old := records.Get(key)
	if old != nil {
		t.remove(key, old)
	}
	switch {
	case r.Version != 0:
		stored := binary.BigEndian.AppendUint64(make([]byte, 0, versionBytes+len(r.Value)), uint64(r.Version))
		t.add(key, stored)
		return records.Put(key, append(stored, r.Value...))
	case old != nil:
		return records.Delete(key)
	}
	return nil
}

// trimEvents deletes a bucket's events up to a number, and returns the bucket's new bounds.
func trimEvents(events *bolt.Bucket, through uint64) (store.Log, error) {
	log := bounds(events)
	for ; log.Trimmed < min(through, log.Head); log.Trimmed++ {
		if err := events.Delete(seqKey(log.Trimmed + 1)); err != nil {
			return log, err
		}
	}
	return log, nil
}

// encodeGroup encodes what commits change, as varints and length-prefixed bytes. A deleted record is
// its key and 0. Any other record is its key, 1 and its value.
func encodeGroup(commits []store.Commit) []byte {
	const perCommit, perItem = 5 * binary.MaxVarintLen64, 1 + 2*binary.MaxVarintLen32
	size := 0
	for _, c := range commits {
		size += perCommit + perItem*(len(c.Writes)+len(c.Events)) + c.Bytes()
	}
	data := make([]byte, 0, size)
	for _, c := range commits {
		header := [...]uint64{
			uint64(c.ID), uint64(c.Partition), c.TrimThrough, uint64(len(c.Writes)), uint64(len(c.Events)),
		}
		for _, n := range header {
			data = protowire.AppendVarint(data, n)
		}
		for _, w := range c.Writes {
			data = protowire.AppendString(data, w.Key)
			data = protowire.AppendVarint(data, protowire.EncodeBool(!w.Delete))
			if !w.Delete {
				data = protowire.AppendBytes(data, w.Value)
			}
		}
		for _, event := range c.Events {
			data = protowire.AppendBytes(data, event)
		}
	}
	return data
}

var errMalformedGroup = errors.New("a group of commits is malformed")

// decodeGroup undoes encodeGroup. The commits share their values with data.
func decodeGroup(data []byte) (commits []store.Commit, err error) {
	skip := func(n int) {
		if n < 0 {
			err = errMalformedGroup
			n = len(data)
		}
		data = data[n:]
	}
	number := func() uint64 { v, n := protowire.ConsumeVarint(data); skip(n); return v }
	counted := func() []byte { v, n := protowire.ConsumeBytes(data); skip(n); return v }
	for len(data) > 0 {
		id, p, trim, writes, events := number(), number(), number(), number(), number()
		if left := uint64(len(data)); p >= store.Partitions || writes > left || events > left {
			return nil, errMalformedGroup
		}
		c := store.Commit{
			ID: store.Version(id), Partition: store.Partition(p), TrimThrough: trim,
			Writes: make([]store.Write, writes), Events: make([][]byte, events),
		}
		for i := range c.Writes {
			w := &c.Writes[i]
			w.Key = string(counted())
			w.Delete = number() == 0
			if !w.Delete {
				w.Value = counted()
			}
		}
		for i := range c.Events {
			c.Events[i] = counted()
		}
		if err != nil || c.Validate() != nil {
			return nil, errMalformedGroup
		}
		commits = append(commits, c)
	}
	return commits, nil
}

// appendToWAL adds an encoded group of commits to the WAL.
func appendToWAL(tx *bolt.Tx, group []byte) error {
	wal := tx.Bucket([]byte(walBucket))
	seq, err := wal.NextSequence()
	if err != nil {
		return err
	}
	own, err := wal.CreateBucket(seqKey(seq))
	if err != nil {
		return err
	}
	return errors.Join(own.Put([]byte(groupKey), group), putGroupSum(own, group))
}

func putGroupSum(own *bolt.Bucket, group []byte) error {
	return own.Put([]byte(groupSumKey), groupSum(group))
}

// applyGroup applies a group that is in the WAL to the memtables, which keep its bytes.
func (s *Store) applyGroup(group []byte) error {
	commits, err := decodeGroup(group)
	if err != nil {
		return s.damaged(err)
	}
	for _, c := range commits {
		s.partitions[c.Partition].add(c)
	}
	s.walBytes += len(group)
	return nil
}

// replayWAL builds the memtables from the file.
func (s *Store) replayWAL(tx *bolt.Tx) error {
	s.walBytes = 0
	for p := range store.Partition(store.Partitions) {
		s.partitions[p].reset(bounds(tx.Bucket(eventsOf(p))))
	}
	wal := tx.Bucket([]byte(walBucket))
	return wal.ForEachBucket(func(seq []byte) error {
		return s.applyGroup(append([]byte{}, wal.Bucket(seq).Get([]byte(groupKey))...))
	})
}

// checkpoint writes the memtables to the partitions' buckets and empties the WAL, in one transaction.
func (s *Store) checkpoint() error {
	if s.walBytes == 0 {
		return nil
	}
	write := func() error { return s.guard(func() error { return s.db.Update(s.writeMemtables) }) }
	err := write()
	if diskspace.IsFull(err) && s.releaseDeleted() {
		err = write()
	}
	if err != nil {
		return err
	}
	s.walBytes = 0
	for p := range s.partitions {
		s.partitions[p].reset(s.partitions[p].log)
	}
	return nil
}

func (s *Store) writeMemtables(tx *bolt.Tx) error {
	last := tx.Bucket([]byte(walBucket)).Sequence()
	err := s.updateSummary(tx, func(sum *summary) error {
		for p := range store.Partition(store.Partitions) {
			if err := s.partitions[p].writeTo(tx, p, &sum.Partitions[p]); err != nil {
				return err
			}
		}
		sum.Checkpointed = last
		return nil
	})
	if err != nil {
		return err
	}
	if err := tx.DeleteBucket([]byte(walBucket)); err != nil {
		return err
	}
	wal, err := tx.CreateBucket([]byte(walBucket))
	if err != nil {
		return err
	}
	return wal.SetSequence(last)
}
