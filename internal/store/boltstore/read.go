package boltstore

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"math"

	bolt "go.etcd.io/bbolt"

	"github.com/yakgate/yakgate/internal/store"
)

const versionBytes = 8

// view is a partition in a read transaction.
type view struct {
	s  *Store
	tx *bolt.Tx
	p  store.Partition
	memtable
}

// view calls read with the partition's memtable locked. If long is set, read gets a copy of the
// memtable instead, so that it does not hold up commits.
func (s *Store) view(ctx context.Context, p store.Partition, long bool, read func(view) error) error {
	if err := errors.Join(ctx.Err(), p.Validate()); err != nil {
		return err
	}
	part := &s.partitions[p]
	if long {
		part.mu.Lock()
	} else {
		part.mu.RLock()
		defer part.mu.RUnlock()
	}
	tx, err := s.db.Begin(false)
	v := view{s, tx, p, part.memtable}
	if long {
		v.records = v.records.Copy()
		part.mu.Unlock()
	}
	if err != nil {
		return s.explain(err)
	}
	defer func() { _ = tx.Rollback() }()
	return read(v)
}

// Get implements store.Store.
func (s *Store) Get(ctx context.Context, p store.Partition, keys ...string) ([]store.Record, error) {
	return s.GetSome(ctx, p, math.MaxInt, keys...)
}

// GetSome implements store.Store.
func (s *Store) GetSome(ctx context.Context, p store.Partition, budget int, keys ...string) ([]store.Record, error) {
	records := make([]store.Record, len(keys))
	err := s.view(ctx, p, false, func(v view) error {
		return s.guard(func() error {
			bucket := v.tx.Bucket(recordsOf(p))
			for i, key := range keys {
				if r, ok := v.records.Get(key); ok {
					records[i] = store.Record{Key: key, Version: r.Version, Value: bytes.Clone(r.Value)}
				} else {
					records[i] = decode(key, bucket.Get([]byte(key)))
				}
				if budget -= records[i].Size(); budget <= 0 {
					records = records[:i+1]
					break
				}
			}
			return nil
		})
	})
	if err != nil {
		return nil, err
	}
	return records, nil
}

// Scan implements store.Store.
func (s *Store) Scan(ctx context.Context, p store.Partition, r store.Range) (records []store.Record, err error) {
	err = s.view(ctx, p, false, func(v view) error {
		records, err = v.Scan(ctx, r)
		return err
	})
	return records, err
}

// Events implements store.Store. It returns no event that a power cut could undo.
func (s *Store) Events(
	ctx context.Context, p store.Partition, after uint64, limit int,
) (events []store.Event, log store.Log, err error) {
	err = s.view(ctx, p, false, func(v view) error {
		events, log, err = v.Events(ctx, after, limit)
		return err
	})
	return events, log, err
}

// Snapshot implements store.Store.
func (s *Store) Snapshot(ctx context.Context, p store.Partition, read func(store.View) error) error {
	return s.view(ctx, p, true, func(v view) error { return read(v) })
}

func (v view) Scan(ctx context.Context, r store.Range) (records []store.Record, err error) {
	if err := errors.Join(ctx.Err(), r.Validate()); err != nil {
		return nil, err
	}
	start, end := r.Bounds()
	size := 0
	take := func(record store.Record) {
		records = append(records, record)
		size += record.Size()
	}
	hasRoom := func() bool { return !r.Filled(len(records), size) }
	err = v.s.guard(func() error {
		cursor := v.tx.Bucket(recordsOf(v.p)).Cursor()
		var key, stored []byte
		step := cursor.Next
		if r.Reverse {
			step = cursor.Prev
			key, stored = lastBefore(cursor, end)
		} else {
			key, stored = cursor.Seek([]byte(start))
		}
		// takeFromBucket takes the bucket's records up to a key. An empty key means the end of the
		// range.
		takeFromBucket := func(until string) {
			for ; key != nil && hasRoom() && r.Contains(string(key)); key, stored = step() {
				if until != "" && (string(key) == until || string(key) < until == r.Reverse) {
					return
				}
				take(decode(string(key), stored))
			}
		}
		v.scanMemtable(r, func(newer store.Record) bool {
			takeFromBucket(newer.Key)
			if string(key) == newer.Key {
				key, stored = step()
			}
			if newer.Version != 0 && hasRoom() {
				newer.Value = bytes.Clone(newer.Value)
				take(newer)
			}
			return hasRoom()
		})
		takeFromBucket("")
		return nil
	})
	return records, err
}

// scanMemtable yields the memtable's records in a range, in the range's order.
func (v view) scanMemtable(r store.Range, yield func(store.Record) bool) {
	start, end := r.Bounds()
	each := func(key string, record store.Record) bool {
		return r.Reverse && key == end || r.Contains(key) && yield(record)
	}
	switch {
	case !r.Reverse:
		v.records.Ascend(start, each)
	case end == "":
		v.records.Reverse(each)
	default:
		v.records.Descend(end, each)
	}
}

func lastBefore(cursor *bolt.Cursor, end string) (key, stored []byte) {
	if end != "" {
		if key, _ := cursor.Seek([]byte(end)); key != nil {
			return cursor.Prev()
		}
	}
	return cursor.Last()
}

func (v view) Events(ctx context.Context, after uint64, limit int) (events []store.Event, log store.Log, err error) {
	if err := ctx.Err(); err != nil {
		return nil, log, err
	}
	after = max(after, v.log.Trimmed)
	if after >= v.log.Head {
		return nil, v.log, nil
	}
	err = v.s.guard(func() error {
		cursor := v.tx.Bucket(eventsOf(v.p)).Cursor()
		for key, data := cursor.Seek(seqKey(after + 1)); key != nil && len(events) < limit; key, data = cursor.Next() {
			after = binary.BigEndian.Uint64(key)
			events = append(events, store.Event{Seq: after, Data: bytes.Clone(data)})
		}
		return nil
	})
	for after = max(after, v.lastCheckpointed()); after < v.log.Head && len(events) < limit; after++ {
		events = append(events, store.Event{Seq: after + 1, Data: bytes.Clone(v.events[after-v.lastCheckpointed()])})
	}
	return events, v.log, err
}

func bounds(events *bolt.Bucket) store.Log {
	log := store.Log{Trimmed: events.Sequence(), Head: events.Sequence()}
	if first, _ := events.Cursor().First(); first != nil {
		log.Trimmed = binary.BigEndian.Uint64(first) - 1
	}
	return log
}

func seqKey(seq uint64) []byte { return binary.BigEndian.AppendUint64(nil, seq) }

func versionOf(stored []byte) store.Version {
	if stored == nil {
		return 0
	}
	return store.Version(binary.BigEndian.Uint64(stored))
}

func decode(key string, stored []byte) store.Record {
	if stored == nil {
		return store.Record{Key: key}
	}
	return store.Record{Key: key, Version: versionOf(stored), Value: bytes.Clone(stored[versionBytes:])}
}
