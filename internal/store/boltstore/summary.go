package boltstore

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"strconv"

	bolt "go.etcd.io/bbolt"

	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/internal/crc"
)

// summaryKey is in the meta bucket of a file of format 2 or later.
const summaryKey = "summary"

var errDamagedSummary = errors.New("its summary is damaged")

// summary says what the buckets must hold. A record's own checksum cannot show that the record is
// gone, or that damage has brought back an older page. Each checkpoint rewrites the summary.
type summary struct {
	Format uint64
	// Checkpointed is the number of the last group of commits that has left the WAL.
	Checkpointed uint64
	Partitions   [store.Partitions]tally
}

// tally sums up the buckets of one partition.
type tally struct {
	Records uint64
	// Digest is the sum of the checksums of each record's key and version.
	Digest uint64
	Log    store.Log
}

func digestOf(key, stored []byte) uint64 {
	return crc.Sum(0, key, stored[:min(len(stored), versionBytes)])
}

func (t *tally) add(key, stored []byte) {
	t.Records++
	t.Digest += digestOf(key, stored)
}

func (t *tally) remove(key, stored []byte) {
	t.Records--
	t.Digest -= digestOf(key, stored)
}

// decodeSummary corrects one wrong bit in stored, which must be the caller's own.
func decodeSummary(stored []byte) (*summary, error) {
	sum := new(summary)
	data, ok := crc.Correct(0, stored)
	if _, err := binary.Decode(data, binary.BigEndian, sum); !ok || err != nil {
		return nil, errDamagedSummary
	}
	return sum, nil
}

func (sum *summary) save(tx *bolt.Tx) error {
	data, err := binary.Append(nil, binary.BigEndian, sum)
	if err != nil {
		return err
	}
	return tx.Bucket([]byte(metaBucket)).Put([]byte(summaryKey), crc.Append(data, crc.Sum(0, data)))
}

// updateSummary calls change, which must keep the summary in step with what it does to the buckets.
func (s *Store) updateSummary(tx *bolt.Tx, change func(*summary) error) error {
	stored := tx.Bucket([]byte(metaBucket)).Get([]byte(summaryKey))
	if stored == nil { // A file of format 1 has no summary.
		return change(new(summary))
	}
	sum, err := decodeSummary(bytes.Clone(stored))
	if err != nil {
		return s.damaged(err)
	}
	if err := change(sum); err != nil {
		return err
	}
	return sum.save(tx)
}

// Format implements store.Backend.
func (s *Store) Format(context.Context) (format int, err error) {
	err = s.guard(func() error {
		return s.db.View(func(tx *bolt.Tx) (err error) {
			format, err = strconv.Atoi(string(tx.Bucket([]byte(metaBucket)).Get([]byte(formatKey))))
			return err
		})
	})
	return format, err
}

// RaiseFormat implements store.Backend.
func (s *Store) RaiseFormat(ctx context.Context) error {
	if format, err := s.Format(ctx); err != nil || format == store.Format {
		return err
	}
	return s.guard(func() error { return s.db.Update(raiseFormat) })
}

// raiseFormat gives a file its first summary, and each group in its WAL a checksum.
func raiseFormat(tx *bolt.Tx) error {
	wal := tx.Bucket([]byte(walBucket))
	sum := &summary{Format: store.Format, Checkpointed: wal.Sequence()}
	for group := wal.Bucket(seqKey(sum.Checkpointed)); group != nil; group = wal.Bucket(seqKey(sum.Checkpointed)) {
		if err := putGroupSum(group, group.Get([]byte(groupKey))); err != nil {
			return err
		}
		sum.Checkpointed--
	}
	for p := range store.Partition(store.Partitions) {
		t := &sum.Partitions[p]
		t.Log = bounds(tx.Bucket(eventsOf(p)))
		cursor := tx.Bucket(recordsOf(p)).Cursor()
		for key, stored := cursor.First(); key != nil; key, stored = cursor.Next() {
			t.add(key, stored)
		}
	}
	format := []byte(strconv.Itoa(store.Format))
	return errors.Join(tx.Bucket([]byte(metaBucket)).Put([]byte(formatKey), format), sum.save(tx))
}
