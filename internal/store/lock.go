package store

import (
	"context"
	"errors"
	"slices"
	"time"
)

// lockPrefix begins the key of a record's lock. A lock has no value.
const lockPrefix = "lock/"

func lockKey(key string) string { return lockPrefix + key[:min(len(key), KeyBytes-len(lockPrefix))] }

// locks keeps one Update on a shared store from losing every try.
//
// A commit fails if a record that it read has changed. So a gateway that rewrites a record in every
// round trip would beat, for ever, another gateway that must first read the record. An Update that
// keeps losing therefore locks the records that have changed. Every Update checks that the records
// which it rewrites have no lock, so the faster writer now conflicts, and waits.
//
// Locks only decide who goes next. The checks of versions keep a commit correct, so a lock that is
// lost or broken does no harm, and a failure to take or release one is ignored.
type locks struct {
	store     Store
	partition Partition
	// held has the keys of the locks that this Update has taken.
	held []string
}

// addTo makes a Txn's commit fail on another Update's lock, and release this Update's.
func (l *locks) addTo(t *Txn) {
	if !l.store.Shared() {
		return
	}
	for _, w := range t.commit.Writes {
		_, read := t.read[w.Key]
		if read && !slices.Contains(t.absent, w.Key) && !slices.Contains(l.held, lockKey(w.Key)) {
			t.commit.Checks = append(t.commit.Checks, Check{Key: lockKey(w.Key)})
		}
	}
	for _, key := range l.held {
		t.Delete(key)
	}
}

// acquire locks the records that made a Txn conflict. If another Update has locked a record of the
// Txn, acquire waits for that Update instead. It holds no lock while it waits, so it cannot deadlock.
func (l *locks) acquire(ctx context.Context, lost *Txn) {
	if !l.store.Shared() {
		return
	}
	checks := lost.checks()
	var keys []string
	for _, c := range checks {
		keys = append(keys, c.Key, lockKey(c.Key))
	}
	records, err := l.store.Get(ctx, l.partition, keys...)
	if err != nil {
		return
	}
	var foreign []Check
	var wanted []string
	for i, c := range checks {
		switch record, lock := records[2*i], records[2*i+1]; {
		case slices.Contains(l.held, lock.Key) || slices.Contains(wanted, lock.Key):
		case lock.Version != 0:
			foreign = append(foreign, Check{lock.Key, lock.Version})
		case record.Version != c.Version:
			wanted = append(wanted, lock.Key)
		}
	}
	if len(foreign) > 0 {
		l.release(ctx)
		l.await(ctx, foreign)
	} else if len(wanted) > 0 {
		l.take(ctx, wanted)
	}
}

func (l *locks) take(ctx context.Context, keys []string) {
	c := Commit{ID: NewVersion(), Partition: l.partition}
	for _, key := range keys {
		c.Checks = append(c.Checks, Check{Key: key})
		c.Writes = append(c.Writes, Write{Key: key})
	}
	if err := l.store.Commit(ctx, c); err == nil || errors.Is(err, ErrUnknown) {
		l.held = append(l.held, keys...)
	}
}

// await waits until other Updates have released their locks. It breaks a lock that outlasts LockTimeout,
// because its gateway may have died. Only this gateway's clock measures that time.
func (l *locks) await(ctx context.Context, foreign []Check) {
	deadline := time.Now().Add(LockTimeout)
	for _, lock := range foreign {
		for polls := 1; l.stands(ctx, lock); polls++ {
			if time.Now().After(deadline) {
				_ = l.store.Commit(ctx, Commit{
					ID: NewVersion(), Partition: l.partition, Checks: []Check{lock}, Writes: []Write{{Key: lock.Key, Delete: true}},
				})
				break
			}
			if conflictBackoff.Wait(ctx, polls) != nil {
				return
			}
		}
	}
}

func (l *locks) stands(ctx context.Context, lock Check) bool {
	records, err := l.store.Get(ctx, l.partition, lock.Key)
	return err == nil && records[0].Version == lock.Version
}

// release deletes the locks that no commit has released.
func (l *locks) release(ctx context.Context) {
	if len(l.held) == 0 {
		return
	}
	c := Commit{ID: NewVersion(), Partition: l.partition}
	for _, key := range l.held {
		c.Writes = append(c.Writes, Write{Key: key, Delete: true})
	}
	l.held = nil
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), LockTimeout)
	defer cancel()
	_ = l.store.Commit(ctx, c)
}
