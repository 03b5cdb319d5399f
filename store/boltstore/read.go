package boltstore

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"

	bolt "go.etcd.io/bbolt"

	"github.com/yakgate/yakgate/store"
)

const versionBytes = 8

// view is a partition in a read transaction.
type view struct {
	s  *Store
	tx *bolt.Tx
	p  store.Partition
}

func (s *Store) view(ctx context.Context, p store.Partition, read func(view) error) error {
	if err := errors.Join(ctx.Err(), p.Validate()); err != nil {
		return err
	}
	tx, err := s.db.Begin(false)
	if err != nil {
		return s.explain(err)
	}
	defer func() { _ = tx.Rollback() }()
	return read(view{s, tx, p})
}

// Get implements store.Store.
func (s *Store) Get(ctx context.Context, p store.Partition, keys ...string) ([]store.Record, error) {
	records := make([]store.Record, len(keys))
	err := s.view(ctx, p, func(v view) error {
		return s.guard(func() error {
			bucket := v.tx.Bucket(recordsOf(p))
			for i, key := range keys {
				records[i] = decode(key, bucket.Get([]byte(key)))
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
	err = s.view(ctx, p, func(v view) error {
		records, err = v.Scan(ctx, r)
		return err
	})
	return records, err
}

// Events implements store.Store. It returns no event that a power cut could undo.
func (s *Store) Events(ctx context.Context, p store.Partition, after uint64, limit int) (events []store.Event, log store.Log, err error) {
	var seen int64
	err = s.view(ctx, p, func(v view) error {
		seen = int64(v.tx.ID())
		events, log, err = v.Events(ctx, after, limit)
		return err
	})
	if seen > s.synced.Load() {
		s.syncing.Lock()
		defer s.syncing.Unlock()
	}
	return events, log, err
}

// Snapshot implements store.Store.
func (s *Store) Snapshot(ctx context.Context, p store.Partition, read func(store.View) error) error {
	return s.view(ctx, p, func(v view) error { return read(v) })
}

func (v view) Scan(ctx context.Context, r store.Range) (records []store.Record, err error) {
	if err := errors.Join(ctx.Err(), r.Validate()); err != nil {
		return nil, err
	}
	start, end := r.Bounds()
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
		for ; key != nil && len(records) < r.Limit; key, stored = step() {
			if string(key) < start || (end != "" && string(key) >= end) {
				break
			}
			records = append(records, decode(string(key), stored))
		}
		return nil
	})
	return records, err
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
	err = v.s.guard(func() error {
		bucket := v.tx.Bucket(eventsOf(v.p))
		cursor := bucket.Cursor()
		log = bounds(bucket)
		if after >= log.Head {
			return nil
		}
		for key, data := cursor.Seek(seqKey(after + 1)); key != nil && len(events) < limit; key, data = cursor.Next() {
			events = append(events, store.Event{Seq: binary.BigEndian.Uint64(key), Data: bytes.Clone(data)})
		}
		return nil
	})
	return events, log, err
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
