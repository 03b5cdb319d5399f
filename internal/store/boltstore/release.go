package boltstore

import (
	"slices"

	bolt "go.etcd.io/bbolt"

	"github.com/yakgate/yakgate/internal/store"
)

// A checkpoint of large values needs runs of free pages, which a full disk may lack. The WAL's deletions would
// then never reach the buckets, and so never make room. They can go first, by themselves: the WAL still holds
// them, so reads and a restart see the same as before.

// releaseParts is how many transactions share the deletions when there is no room to make them in one. A deletion
// needs room because it copies its page's other records. The parts that succeed make room for the rest.
const releaseParts = 4

// releaseDeleted removes from the buckets what the WAL has deleted or trimmed. It reports whether it removed anything.
func (s *Store) releaseDeleted() bool {
	var deleted []recordKey
	var trimmed bool
	err := s.guard(func() error {
		return s.db.View(func(tx *bolt.Tx) error {
			for p := range store.Partition(store.Partitions) {
				m, records, log := &s.partitions[p].memtable, tx.Bucket(recordsOf(p)), bounds(tx.Bucket(eventsOf(p)))
				trimmed = trimmed || min(m.log.Trimmed, log.Head) > log.Trimmed
				m.records.Scan(func(key string, r store.Record) bool {
					if r.Version == 0 && records.Get([]byte(key)) != nil {
						deleted = append(deleted, recordKey{p, key})
					}
					return true
				})
			}
			return nil
		})
	})
	if err != nil || len(deleted) == 0 && !trimmed {
		return false
	}
	if s.release(deleted) == nil {
		return true
	}
	released := false
	for part := range slices.Chunk(deleted, len(deleted)/releaseParts+1) {
		released = s.release(part) == nil || released
	}
	return released
}

// release deletes some records from the buckets, and the events that the memtables have trimmed.
func (s *Store) release(deleted []recordKey) error {
	remove := func(tx *bolt.Tx, sum *summary) error {
		for _, k := range deleted {
			records := tx.Bucket(recordsOf(k.partition))
			if err := writeRecord(records, &sum.Partitions[k.partition], []byte(k.key), store.Record{}); err != nil {
				return err
			}
		}
		for p := range store.Partition(store.Partitions) {
			log, err := trimEvents(tx.Bucket(eventsOf(p)), s.partitions[p].log.Trimmed)
			if err != nil {
				return err
			}
			sum.Partitions[p].Log = log
		}
		return nil
	}
	return s.guard(func() error {
		return s.db.Update(func(tx *bolt.Tx) error {
			return s.updateSummary(tx, func(sum *summary) error { return remove(tx, sum) })
		})
	})
}
