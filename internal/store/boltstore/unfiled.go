package boltstore

import (
	"encoding/binary"
	"errors"
	"sync"

	"github.com/tidwall/btree"
	bolt "go.etcd.io/bbolt"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/yakgate/yakgate/internal/store"
)

// The bucket of unfiled commits has a bucket for each group, which holds the group
// as its one value. As plain values, each would be written again with the next few.
const (
	unfiledBucket = "unfiled"
	groupKey      = "commits"
)

// layer is what a partition's unfiled commits have changed. Reads see it on top of
// the partition's buckets.
type layer struct {
	// records has the version 0 for one that was deleted.
	records *btree.Map[string, store.Record]
	log     store.Log
	// events are the last of the log. The bucket has those before them.
	events [][]byte
}

// partition is changed by the writer alone, which so needs no lock to read it.
type partition struct {
	mu sync.RWMutex
	layer
}

// lastFiled is the number of the event before the layer's first.
func (l layer) lastFiled() uint64 { return l.log.Head - uint64(len(l.events)) }

// reset empties the layer, once the buckets hold it all.
func (p *partition) reset(log store.Log) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.layer = layer{records: new(btree.Map[string, store.Record]), log: log}
}

// add keeps the commit's bytes.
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
		p.log.Head, p.events = c.TrimThrough, nil
	}
	p.log.Trimmed = max(p.log.Trimmed, c.TrimThrough)
	p.log.Head, p.events = p.log.Head+uint64(len(c.Events)), append(p.events, c.Events...)
}

// file writes the layer into a partition's buckets. Doing so twice does no harm.
func (l layer) file(tx *bolt.Tx, p store.Partition) (err error) {
	records, events := tx.Bucket(recordsOf(p)), tx.Bucket(eventsOf(p))
	l.records.Scan(func(key string, r store.Record) bool {
		if r.Version == 0 {
			err = records.Delete([]byte(key))
		} else {
			stored := binary.BigEndian.AppendUint64(make([]byte, 0, versionBytes+len(r.Value)), uint64(r.Version))
			err = records.Put([]byte(key), append(stored, r.Value...))
		}
		return err == nil
	})
	filed := bounds(events)
	if err != nil || filed == l.log {
		return err
	}
	events.FillPercent = 1 // nothing is ever inserted between events
	for seq := filed.Trimmed + 1; seq <= min(l.log.Trimmed, filed.Head); seq++ {
		if err := events.Delete(seqKey(seq)); err != nil {
			return err
		}
	}
	for seq := max(l.lastFiled(), l.log.Trimmed) + 1; seq <= l.log.Head; seq++ {
		if err := events.Put(seqKey(seq), l.events[seq-l.lastFiled()-1]); err != nil {
			return err
		}
	}
	return events.SetSequence(l.log.Head)
}

// encodeGroup spells what commits change, in numbers and counted bytes. A deleted
// record is its key and 0, and any other its key, 1 and its value.
func encodeGroup(commits []store.Commit) []byte {
	const perCommit, perItem = 5 * binary.MaxVarintLen64, 1 + 2*binary.MaxVarintLen32
	size := 0
	for _, c := range commits {
		size += perCommit + perItem*(len(c.Writes)+len(c.Events)) + c.Bytes()
	}
	data := make([]byte, 0, size)
	for _, c := range commits {
		for _, n := range [...]uint64{uint64(c.ID), uint64(c.Partition), c.TrimThrough, uint64(len(c.Writes)), uint64(len(c.Events))} {
			data = protowire.AppendVarint(data, n)
		}
		for _, w := range c.Writes {
			if data = protowire.AppendVarint(protowire.AppendString(data, w.Key), protowire.EncodeBool(!w.Delete)); !w.Delete {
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
			n, err = len(data), errMalformedGroup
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
			if w.Key, w.Delete = string(counted()), number() == 0; !w.Delete {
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

// saveGroup adds a group to the unfiled ones in the file.
func saveGroup(tx *bolt.Tx, group []byte) error {
	unfiled := tx.Bucket([]byte(unfiledBucket))
	seq, err := unfiled.NextSequence()
	if err != nil {
		return err
	}
	own, err := unfiled.CreateBucket(seqKey(seq))
	if err != nil {
		return err
	}
	return own.Put([]byte(groupKey), group)
}

// showGroup lets reads see a group that is in the file. It keeps the bytes.
func (s *Store) showGroup(group []byte) error {
	commits, err := decodeGroup(group)
	if err != nil {
		return s.damaged(err)
	}
	for _, c := range commits {
		s.partitions[c.Partition].add(c)
	}
	s.unfiledBytes += len(group)
	return nil
}

// load makes the layers from the file.
func (s *Store) load(tx *bolt.Tx) error {
	s.unfiledBytes = 0
	for p := range store.Partition(store.Partitions) {
		s.partitions[p].reset(bounds(tx.Bucket(eventsOf(p))))
	}
	unfiled := tx.Bucket([]byte(unfiledBucket))
	if unfiled == nil {
		return nil
	}
	return unfiled.ForEachBucket(func(seq []byte) error {
		return s.showGroup(append([]byte{}, unfiled.Bucket(seq).Get([]byte(groupKey))...))
	})
}

// fileAll moves every unfiled commit into its partition's buckets, in one transaction.
func (s *Store) fileAll() error {
	if s.unfiledBytes == 0 {
		return nil
	}
	err := s.guard(func() error {
		return s.db.Update(func(tx *bolt.Tx) error {
			for p := range store.Partition(store.Partitions) {
				if err := s.partitions[p].file(tx, p); err != nil {
					return err
				}
			}
			groups := tx.Bucket([]byte(unfiledBucket)).Sequence()
			if err := tx.DeleteBucket([]byte(unfiledBucket)); err != nil {
				return err
			}
			unfiled, err := tx.CreateBucket([]byte(unfiledBucket))
			if err != nil {
				return err
			}
			return unfiled.SetSequence(groups)
		})
	})
	if err != nil {
		return err
	}
	s.unfiledBytes = 0
	for p := range s.partitions {
		s.partitions[p].reset(s.partitions[p].log)
	}
	return nil
}
