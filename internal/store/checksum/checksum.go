// Package checksum adds a checksum to each record and event of a store, and checks it at each read.
// A record's checksum also covers its key and its partition. An event is packed before it gets its checksum.
//
// A read never returns damaged bytes. It corrects one wrong bit, which is the commonest damage. With
// more damage, reading a record fails with store.ErrDamaged, and an event is replaced by a
// placeholder, so that the log's readers can go on. Every such read is reported.
//
// Checksums came with format 2. A store of format 1 can be read as it is, and Upgrade makes it writable.
package checksum

import (
	"context"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/internal/compact"
	"github.com/yakgate/yakgate/internal/store/internal/crc"
)

// Damage names a record or an event that does not match its checksum.
type Damage struct {
	Partition store.Partition
	// Key names a record. It is empty for an event, which Seq names.
	Key string
	Seq uint64
	// Correctable says that only one bit is wrong, so nothing is lost.
	Correctable bool
}

func (d Damage) String() string {
	if d.Key == "" {
		return fmt.Sprintf("event %d of partition %d", d.Seq, d.Partition)
	}
	return fmt.Sprintf("the record %.200q in partition %d", d.Key, d.Partition)
}

// Store is a store.Store with checksums.
type Store struct {
	store.Backend
	placeholder []byte
	report      atomic.Pointer[func(Damage)]
	// partitions changes only in Open and Upgrade.
	partitions [store.Partitions]struct {
		outdated       bool
		lastPlainEvent uint64
	}
}

// Open wraps a backend, and writes nothing to it. placeholder is what is read in place of an event that is lost.
func Open(ctx context.Context, backend store.Backend, placeholder []byte) (*Store, error) {
	s := &Store{Backend: backend, placeholder: placeholder}
	s.OnDamage(func(Damage) {})
	return s, s.loadStates(ctx)
}

// OnDamage sets the function that each read calls for the damage that it finds. It must not block.
func (s *Store) OnDamage(report func(Damage)) { s.report.Store(&report) }

func (s *Store) reportDamage(d Damage) { (*s.report.Load())(d) }

// seedOf makes a checksum cover the partition, as if its number came before the key.
func seedOf(p store.Partition) uint64 { return crc.Sum(0, []byte{byte(p)}) }

// encode returns a value with its checksum. An event has the empty key.
func encode(p store.Partition, key string, value []byte) []byte {
	stored := append(make([]byte, 0, len(value)+crc.Size), value...)
	return crc.Append(stored, crc.Sum(seedOf(p), []byte(key), value))
}

// intact returns the value that encode was given, if nothing has changed since.
func intact(p store.Partition, key string, stored []byte) (value []byte, ok bool) {
	value, sum, ok := crc.Cut(stored)
	return value, ok && sum == crc.Sum(seedOf(p), []byte(key), value)
}

// correct returns the key and the value that encode was given, if one bit of them has changed since.
func correct(p store.Partition, key string, stored []byte) (trueKey string, value []byte, ok bool) {
	data, ok := crc.Correct(seedOf(p), append([]byte(key), stored...))
	if !ok || len(data) < len(key) {
		return "", nil, false
	}
	return string(data[:len(key)]), data[len(key):], true
}

// Commit implements store.Store.
func (s *Store) Commit(ctx context.Context, c store.Commit) error {
	if err := c.Validate(); err != nil {
		return err
	}
	if s.partitions[c.Partition].outdated {
		return fault.New(fault.WrongState, "the store has format 1; start a gateway on it once, which upgrades it")
	}
	writes, events := make([]store.Write, 0, len(c.Writes)), make([][]byte, len(c.Events))
	for _, w := range c.Writes {
		if !w.Delete {
			w.Value = encode(c.Partition, w.Key, w.Value)
		}
		// A backup has the state's record only if v0.1.0 made it after an upgrade was cut short.
		if w.Key != store.ReservedKey {
			writes = append(writes, w)
		}
	}
	for i, data := range c.Events {
		events[i] = encode(c.Partition, "", compact.Pack(data))
	}
	c.Writes, c.Events = writes, events
	return s.Backend.Commit(ctx, c)
}

// Get implements store.Store.
func (s *Store) Get(ctx context.Context, p store.Partition, keys ...string) ([]store.Record, error) {
	records, err := s.Backend.Get(ctx, p, keys...)
	if err != nil {
		return nil, err
	}
	return s.decodeRecords(p, records)
}

// GetSome implements store.Store. The checksums count towards the bytes.
func (s *Store) GetSome(ctx context.Context, p store.Partition, bytes int, keys ...string) ([]store.Record, error) {
	records, err := s.Backend.GetSome(ctx, p, bytes, keys...)
	if err != nil {
		return nil, err
	}
	return s.decodeRecords(p, records)
}

// Scan implements store.Store.
func (s *Store) Scan(ctx context.Context, p store.Partition, r store.Range) ([]store.Record, error) {
	return view{s, p, live{s.Backend, p}}.Scan(ctx, r)
}

// Events implements store.Store.
func (s *Store) Events(
	ctx context.Context, p store.Partition, after uint64, limit int,
) ([]store.Event, store.Log, error) {
	return view{s, p, live{s.Backend, p}}.Events(ctx, after, limit)
}

// Snapshot implements store.Store.
func (s *Store) Snapshot(ctx context.Context, p store.Partition, read func(store.View) error) error {
	return s.Backend.Snapshot(ctx, p, func(raw store.View) error { return read(view{s, p, raw}) })
}

// live reads a partition as it is at each call.
type live struct {
	store store.Store
	p     store.Partition
}

func (l live) Scan(ctx context.Context, r store.Range) ([]store.Record, error) {
	return l.store.Scan(ctx, l.p, r)
}

func (l live) Events(ctx context.Context, after uint64, limit int) ([]store.Event, store.Log, error) {
	return l.store.Events(ctx, l.p, after, limit)
}

// view checks and removes the checksums of what it reads from raw.
type view struct {
	s   *Store
	p   store.Partition
	raw store.View
}

func (v view) Scan(ctx context.Context, r store.Range) ([]store.Record, error) {
	r.After = max(r.After, store.ReservedKey)
	// The checksums must not end the scan, or the caller would take that for the end of the range.
	withChecksums := r
	withChecksums.Bytes += crc.Size * min(r.Limit, r.Bytes)
	records, err := v.raw.Scan(ctx, withChecksums)
	if err != nil {
		return nil, err
	}
	size := 0
	for i := range records {
		if err := v.s.decodeRecord(v.p, &records[i]); err != nil {
			return nil, err
		}
		if size += records[i].Size(); r.Filled(i+1, size) {
			return records[:i+1], nil
		}
	}
	return records, nil
}

func (v view) Events(ctx context.Context, after uint64, limit int) ([]store.Event, store.Log, error) {
	events, log, err := v.raw.Events(ctx, after, limit)
	if err != nil {
		return nil, log, err
	}
	var damaged []Damage
	for i, e := range events {
		data, damage := v.s.decodeEvent(v.p, e)
		events[i].Data = data
		if damage != nil {
			damaged = append(damaged, *damage)
		}
	}
	damaged, err = v.s.notSetAside(ctx, v.p, damaged)
	for _, d := range damaged {
		v.s.reportDamage(d)
	}
	return events, log, err
}

// decodeRecords decodes those of the records that exist.
func (s *Store) decodeRecords(p store.Partition, records []store.Record) ([]store.Record, error) {
	for i := range records {
		if records[i].Version == 0 {
			continue
		}
		if err := s.decodeRecord(p, &records[i]); err != nil {
			return nil, err
		}
	}
	return records, nil
}

// decodeRecord replaces a record's stored bytes by its value.
func (s *Store) decodeRecord(p store.Partition, r *store.Record) error {
	value, ok := intact(p, r.Key, r.Value)
	if ok {
		r.Value = value
		return nil
	}
	if s.partitions[p].outdated {
		return nil
	}
	trueKey, value, ok := correct(p, r.Key, r.Value)
	d := Damage{Partition: p, Key: r.Key, Correctable: ok}
	s.reportDamage(d)
	// A record with a wrong bit in its key is not the record that was asked for.
	if trueKey != r.Key {
		return fault.New(fault.Internal, "%s of the store is %w; %s", d, store.ErrDamaged, store.RepairAdvice)
	}
	r.Value = value
	return nil
}

// decodeEvent returns an event's data, and its damage if it has any.
func (s *Store) decodeEvent(p store.Partition, e store.Event) ([]byte, *Damage) {
	// The checksum is tried first even on an old number, because a Redis that loses data uses numbers again.
	if packed, ok := intact(p, "", e.Data); ok {
		if data, err := compact.Unpack(packed); err == nil {
			return data, nil
		}
	}
	if state := s.partitions[p]; len(e.Data) > 0 && (state.outdated || e.Seq <= state.lastPlainEvent) {
		return e.Data, nil
	}
	_, packed, ok := correct(p, "", e.Data)
	data, err := compact.Unpack(packed)
	if !ok || err != nil {
		return slices.Clone(s.placeholder), &Damage{Partition: p, Seq: e.Seq}
	}
	return data, &Damage{Partition: p, Seq: e.Seq, Correctable: true}
}
