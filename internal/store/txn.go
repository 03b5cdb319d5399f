package store

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/base/backoff"
	"github.com/yakgate/yakgate/internal/base/fault"
)

// conflictTries bounds how often Update starts over. Each conflict means that another writer
// succeeded, so only very many writers of one record can use the tries up.
const conflictTries = 100

// conflictBackoff separates the tries of an Update, after the first three.
var conflictBackoff = backoff.Policy{First: time.Millisecond, Max: 50 * time.Millisecond, Jitter: 1}

// Txn gathers one commit. Every record that it reads by key becomes a check, so
// what it decides holds at the instant that it is applied.
type Txn struct {
	store   Store
	commit  Commit
	read    map[string]Record
	written map[string]int // index into commit.Writes
	after   []func()
	cache   Cache
	absent  []string // the keys given to AssumeAbsent
	ignored []string // the keys given to Uncheck
	extra   []Check  // given to Require
	first   bool     // set in the first try, the only one that uses the cache and AssumeAbsent
	guessed bool     // some read did not come from the store
	trips   int      // how many separate reads of the store were made
	confirm bool
	err     error
}

// Update runs fn and commits what it wrote. On a conflict it runs fn again, so fn
// must have no effect outside the Txn. However busy other gateways keep a record, Update gets its turn.
func Update(ctx context.Context, s Store, p Partition, fn func(*Txn) error) error {
	return Cache(nil).Update(ctx, s, p, fn)
}

// Cache remembers records between updates, to save reading them. A stale entry only costs a second
// try, because every entry that is used is checked against the store. A Cache is not safe for
// concurrent use.
type Cache map[string]Record

// Update is the package's Update, with reads served from the cache. It adds the records that fn read
// to the cache.
func (c Cache) Update(ctx context.Context, s Store, p Partition, fn func(*Txn) error) error {
	locked := locks{store: s, partition: p}
	defer locked.release(ctx)
	for try := range conflictTries {
		t := &Txn{
			store: s, commit: Commit{ID: NewVersion(), Partition: p},
			read: map[string]Record{}, written: map[string]int{},
		}
		if try == 0 {
			t.cache = c
			t.first = true
		}
		err := t.run(ctx, fn, &locked)
		if err == nil {
			t.fill(c)
			for _, f := range t.after {
				f()
			}
			return nil
		}
		clear(c)
		if !errors.Is(err, ErrConflict) {
			return err
		}
		if try > 0 {
			locked.acquire(ctx, t)
		}
		if try > 1 && len(locked.held) == 0 {
			if err := conflictBackoff.Wait(ctx, try-1); err != nil {
				return err
			}
		}
	}
	return fault.Retry(fault.Unavailable, "too many writers want the same record at once; try again")
}

func (t *Txn) run(ctx context.Context, fn func(*Txn) error, locked *locks) error {
	err := fn(t)
	if err == nil {
		err = t.err
	}
	if err != nil || (!t.commit.Changes() && !t.confirm) {
		if (t.guessed || t.trips > 1) && !fault.Is(err, fault.Unavailable) {
			return cmp.Or(t.verify(ctx), err)
		}
		return err
	}
	t.commit.Checks = t.checks()
	locked.addTo(t)
	err = t.store.Commit(ctx, t.commit)
	if err == nil {
		locked.held = nil
	}
	return err
}

// checks returns the versions on which the Txn depends.
func (t *Txn) checks() []Check {
	checks := append(make([]Check, 0, len(t.extra)+len(t.read)), t.extra...)
	for key, r := range t.read {
		if !slices.Contains(t.ignored, key) {
			checks = append(checks, Check{key, r.Version})
		}
	}
	return checks
}

// verify checks the versions that were read, for a Txn that makes no commit. Its result or error must
// not rest on a cached or assumed record, or on records that were never current at the same instant.
func (t *Txn) verify(ctx context.Context) error {
	checks := t.checks()
	keys := make([]string, len(checks))
	for i, c := range checks {
		keys[i] = c.Key
	}
	records, err := t.store.Get(ctx, t.commit.Partition, keys...)
	for i, r := range records {
		if r.Version != checks[i].Version {
			return ErrConflict
		}
	}
	return err
}

func (t *Txn) fill(c Cache) {
	if c == nil {
		return
	}
	for key, r := range t.read {
		c[key] = r
	}
	for _, w := range t.commit.Writes {
		switch _, known := c[w.Key]; {
		case known && w.Delete:
			c[w.Key] = Record{Key: w.Key}
		case known:
			c[w.Key] = Record{w.Key, w.Value, t.commit.ID}
		}
	}
}

// AssumeAbsent guesses that a record does not exist, which saves the read when it is
// true. If it is false, fn runs again and reads it.
func (t *Txn) AssumeAbsent(absent string) {
	if t.first {
		t.absent = append(t.absent, absent)
	}
}

// Uncheck lets the commit pass even if a record that was read has changed since. The Txn must not write
// that record. If the record came from a Cache, it may be out of date by any length of time.
// A failover may also have undone the commit that wrote it.
func (t *Txn) Uncheck(key string) { t.ignored = append(t.ignored, key) }

// Require makes the commit depend on the version of a record that the Txn has not read.
func (t *Txn) Require(c Check) { t.extra = append(t.extra, c) }

// ID returns the version that the records which the Txn puts will have.
func (t *Txn) ID() Version { return t.commit.ID }

// Version returns the version that a record had when the Txn read it.
func (t *Txn) Version(key string) Version { return t.read[key].Version }

// Fetch reads several records in one round trip, for later calls of Get and Load.
func (t *Txn) Fetch(ctx context.Context, keys ...string) error {
	var missing []string
	for _, key := range keys {
		if _, done := t.read[key]; done {
			continue
		}
		if r, ok := t.cache[key]; ok || slices.Contains(t.absent, key) {
			r.Key = key
			t.read[key] = r
			t.guessed = true
			continue
		}
		missing = append(missing, key)
	}
	if len(missing) == 0 {
		return nil
	}
	t.trips++
	records, err := t.store.Get(ctx, t.commit.Partition, missing...)
	for _, r := range records {
		t.read[r.Key] = r
	}
	return err
}

// Get reads a record with this Txn's writes applied. The caller must not change the value.
func (t *Txn) Get(ctx context.Context, key string) (value []byte, found bool, err error) {
	if i, ok := t.written[key]; ok {
		w := t.commit.Writes[i]
		return w.Value, !w.Delete, nil
	}
	if err := t.Fetch(ctx, key); err != nil {
		return nil, false, err
	}
	r := t.read[key]
	return r.Value, r.Version != 0, nil
}

// Load is Get into a message.
func (t *Txn) Load(ctx context.Context, key string, into proto.Message) (found bool, err error) {
	value, found, err := t.Get(ctx, key)
	if !found || err != nil {
		return false, err
	}
	return true, Decode(Record{Key: key, Value: value}, into)
}

// Scan reads a range with this Txn's writes applied. A range is not checked at commit:
// guard it with a record that all its writers change. r.Bytes is ignored.
func (t *Txn) Scan(ctx context.Context, r Range) ([]Record, error) {
	if err := r.Validate(); err != nil {
		return nil, err
	}
	t.trips++
	var mine []Record
	wider := r
	wider.Bytes = 0
	for _, w := range t.commit.Writes {
		if r.Contains(w.Key) {
			wider.Limit = min(wider.Limit, math.MaxInt-1) + 1
			if !w.Delete {
				mine = append(mine, Record{w.Key, w.Value, t.commit.ID})
			}
		}
	}
	records, err := t.store.Scan(ctx, t.commit.Partition, wider)
	if err != nil {
		return nil, err
	}
	records = slices.DeleteFunc(records, func(r Record) bool { _, ok := t.written[r.Key]; return ok })
	records = append(records, mine...)
	r.sort(records)
	return records[:min(len(records), r.Limit)], nil
}

// Put writes a record.
func (t *Txn) Put(key string, value []byte) { t.write(Write{Key: key, Value: value}) }

// Save is Put of a message.
func (t *Txn) Save(key string, m proto.Message) { t.Put(key, t.encode(m)) }

// SavePacked is Save in the form that Pack gives.
func (t *Txn) SavePacked(key string, m proto.Message) { t.Put(key, Pack(t.encode(m))) }

// Delete removes a record, if it exists.
func (t *Txn) Delete(key string) { t.write(Write{Key: key, Delete: true}) }

// Append adds an event to the partition's log.
func (t *Txn) Append(event proto.Message) { t.commit.Events = append(t.commit.Events, t.encode(event)) }

// TrimThrough drops the log's events up to seq.
func (t *Txn) TrimThrough(seq uint64) { t.commit.TrimThrough = seq }

// Hint wakes the topic's subscribers once the commit is applied. A Txn that
// changes nothing has no commit, and sends no hint.
func (t *Txn) Hint(topic string, payload []byte) {
	t.commit.Hints = append(t.commit.Hints, Hint{topic, payload})
}

// Confirm makes a Txn that writes nothing wait until what it read is durable. Call it before
// acknowledging again what an earlier commit wrote, as for a duplicate request.
func (t *Txn) Confirm() { t.confirm = true }

// AfterCommit runs f after this try has succeeded, before Update returns.
func (t *Txn) AfterCommit(f func()) { t.after = append(t.after, f) }

func (t *Txn) write(w Write) {
	if i, ok := t.written[w.Key]; ok {
		t.commit.Writes[i] = w
		return
	}
	t.written[w.Key] = len(t.commit.Writes)
	t.commit.Writes = append(t.commit.Writes, w)
}

func (t *Txn) encode(m proto.Message) []byte {
	data, err := proto.Marshal(m)
	if err != nil {
		t.err = fault.New(fault.InvalidArgs, "cannot store a %s: %w", proto.MessageName(m).Name(), err)
	}
	return data
}

// Contains reports whether the key is in the range.
func (r Range) Contains(key string) bool {
	return strings.HasPrefix(key, r.Prefix) && key > r.After && (r.Before == "" || key < r.Before)
}

func (r Range) sort(records []Record) {
	slices.SortFunc(records, func(a, b Record) int { return strings.Compare(a.Key, b.Key) })
	if r.Reverse {
		slices.Reverse(records)
	}
}
