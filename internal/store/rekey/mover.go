package rekey

import (
	"context"
	"iter"
	"slices"
	"strings"

	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
)

// Mover moves the records of one store. It is safe for concurrent use, also by several gateways.
type Mover struct {
	Store store.Store
	Keys  Keys
	Rules []Rule
}

// MoveAll moves every record of a store that no gateway is using.
func (m *Mover) MoveAll(ctx context.Context) error {
	for p := range store.Partition(store.Partitions) {
		for after := ""; ; {
			stale, next, err := m.findStale(ctx, p, after)
			if err == nil {
				err = store.Update(ctx, m.Store, p, func(tx *store.Txn) error { return m.move(ctx, tx, p, stale) })
			}
			if err != nil {
				return err
			}
			if next == "" {
				break
			}
			after = next
		}
	}
	return nil
}

// findStale reads one step's worth of the records that follow a key, and returns the keys of those that must move.
// next is the last key that it read, and is empty at the end of the partition.
func (m *Mover) findStale(ctx context.Context, p store.Partition, after string) (stale []string, next string, _ error) {
	read, size := 0, 0
	for r, err := range m.records(ctx, p, after) {
		if err != nil {
			return nil, "", err
		}
		value, err := m.rewrite(ctx, p, r)
		if err != nil {
			return nil, "", err
		}
		if value != nil {
			stale = append(stale, r.Key)
		}
		read++
		size += len(value)
		if read >= RekeyStepRecords || size >= RekeyStepBytes {
			return stale, r.Key, nil
		}
	}
	return stale, "", nil
}

// move rewrites records in a transaction. It reads them again, because they may have changed since they were found.
func (m *Mover) move(ctx context.Context, tx *store.Txn, p store.Partition, keys []string) error {
	if err := tx.Fetch(ctx, keys...); err != nil {
		return err
	}
	for _, key := range keys {
		value, found, err := tx.Get(ctx, key)
		if err == nil && found {
			value, err = m.rewrite(ctx, p, store.Record{Key: key, Value: value})
		}
		if err != nil {
			return err
		}
		if found && value != nil {
			tx.Put(key, value)
		}
	}
	return nil
}

// rewrite returns a record's value under the active keys, or nil if there is nothing to change.
func (m *Mover) rewrite(ctx context.Context, p store.Partition, r store.Record) ([]byte, error) {
	for _, rule := range m.Rules {
		if rule.Rewrite != nil && strings.HasPrefix(r.Key, rule.Prefix) {
			return rule.Rewrite(ctx, p, r)
		}
	}
	if value := macrecord.Rekey(m.Keys, r.Key, r.Value); value != nil {
		return value, nil
	}
	return m.Keys.Reencrypt(r.Value, []byte(r.Key)), nil
}

// records walks the records that follow a key, except those that the rules say use no key.
func (m *Mover) records(ctx context.Context, p store.Partition, after string) iter.Seq2[store.Record, error] {
	var skipped []string
	for _, rule := range m.Rules {
		if rule.Rewrite == nil {
			skipped = append(skipped, rule.Prefix)
		}
	}
	slices.Sort(skipped)
	return func(yield func(store.Record, error) bool) {
		from := after
		for _, before := range append(skipped, "") {
			if before == "" || from < before {
				for r, err := range store.All(ctx, m.Store, p, store.Range{After: from, Before: before, Limit: RekeyPage}) {
					if !yield(r, err) || err != nil {
						return
					}
				}
			}
			from = max(from, before+"\xff")
		}
	}
}
