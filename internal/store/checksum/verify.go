package checksum

import (
	"context"
	"slices"

	"github.com/yakgate/yakgate/internal/store"
)

// Finding is damage together with the bytes that are stored.
type Finding struct {
	Damage
	Stored  []byte
	version store.Version
}

// Verifier checks every record and event of one partition, a few at a time. It holds no transaction
// between its steps, so the store may be in use.
type Verifier struct {
	// Records and Events count what has been checked.
	Records, Events uint64

	s           *Store
	p           store.Partition
	lastKey     string
	recordsDone bool
	lastEvent   uint64
	// head is where the log ended when the Verifier reached it. A busy log would otherwise never end.
	head uint64
	done bool
}

// Verify returns a Verifier for a partition. In a store that is Outdated it finds nothing.
func (s *Store) Verify(p store.Partition) *Verifier {
	return &Verifier{s: s, p: p, done: s.partitions[p].outdated}
}

// Done reports whether everything has been checked.
func (v *Verifier) Done() bool { return v.done }

// Next checks up to store.CheckPage more records or events. It reports the damage that it returns.
func (v *Verifier) Next(ctx context.Context) (found []Finding, err error) {
	if v.recordsDone {
		found, err = v.nextEvents(ctx)
	} else {
		found, err = v.nextRecords(ctx)
	}
	for _, f := range found {
		v.s.reportDamage(f.Damage)
	}
	return found, err
}

func (v *Verifier) nextRecords(ctx context.Context) (found []Finding, err error) {
	rest := store.Range{After: v.lastKey, Limit: store.CheckPage, Bytes: store.ReadBytes}
	records, err := v.s.Backend.Scan(ctx, v.p, rest)
	if err != nil {
		return nil, err
	}
	for _, r := range records {
		if _, ok := intact(v.p, r.Key, r.Value); !ok {
			_, _, correctable := correct(v.p, r.Key, r.Value)
			found = append(found, Finding{Damage{Partition: v.p, Key: r.Key, Correctable: correctable}, r.Value, r.Version})
		}
		v.lastKey = r.Key
	}
	v.Records += uint64(len(records))
	v.recordsDone = rest.Ended(records)
	return found, nil
}

func (v *Verifier) nextEvents(ctx context.Context) (found []Finding, err error) {
	events, log, err := v.s.Backend.Events(ctx, v.p, v.lastEvent, store.CheckPage)
	if err != nil {
		return nil, err
	}
	var damaged []Damage
	for _, e := range events {
		if _, damage := v.s.decodeEvent(v.p, e); damage != nil {
			damaged = append(damaged, *damage)
		}
	}
	if damaged, err = v.s.notSetAside(ctx, v.p, damaged); err != nil {
		return nil, err
	}
	for _, e := range events {
		if i := slices.IndexFunc(damaged, func(d Damage) bool { return d.Seq == e.Seq }); i >= 0 {
			found = append(found, Finding{Damage: damaged[i], Stored: e.Data})
		}
		v.lastEvent = e.Seq
	}
	if v.head == 0 {
		v.head = log.Head
	}
	v.Events += uint64(len(events))
	v.done = len(events) == 0 || v.lastEvent >= v.head
	return found, nil
}

// notSetAside removes the damaged events that a repair has dealt with.
func (s *Store) notSetAside(ctx context.Context, p store.Partition, events []Damage) ([]Damage, error) {
	if len(events) == 0 {
		return nil, nil
	}
	st, err := s.loadState(ctx, p)
	return slices.DeleteFunc(events, func(d Damage) bool { return slices.Contains(st.GetSetAsideEvents(), d.Seq) }), err
}

// StillDamaged reads a damaged record or event again. It may since have been repaired, replaced or deleted.
func (s *Store) StillDamaged(ctx context.Context, d Damage) (bool, error) {
	if d.Key == "" {
		v := Verifier{s: s, p: d.Partition, lastEvent: d.Seq - 1}
		found, err := v.nextEvents(ctx)
		return len(found) > 0 && found[0].Seq == d.Seq, err
	}
	records, err := s.Backend.Scan(ctx, d.Partition, store.Range{Prefix: d.Key, Limit: 1})
	if err != nil || len(records) == 0 || records[0].Key != d.Key {
		return false, err
	}
	_, ok := intact(d.Partition, d.Key, records[0].Value)
	return !ok, nil
}

// Repair writes a correctable record again, and deletes any other. A damaged event stays in its log,
// and is no longer reported. The caller should save the stored bytes first. Repair returns
// store.ErrConflict if the record has changed since it was found.
func (s *Store) Repair(ctx context.Context, f Finding) error {
	p := f.Partition
	if f.Key == "" {
		return s.setEventAside(ctx, p, f.Seq)
	}
	if f.Key == stateKey {
		st, err := s.loadState(ctx, p)
		if err != nil {
			return err
		}
		return s.saveState(ctx, st)
	}
	c := store.Commit{
		ID: store.NewVersion(), Partition: p,
		Checks: []store.Check{{Key: f.Key, Version: f.version}}, Writes: []store.Write{{Key: f.Key, Delete: true}},
	}
	trueKey, value, ok := correct(p, f.Key, f.Stored)
	corrected := store.Write{Key: trueKey, Value: encode(p, trueKey, value)}
	switch {
	case ok && trueKey == f.Key:
		c.Writes[0] = corrected
	case ok:
		// A record that is already under the true key was written later.
		newer, err := s.Backend.Get(ctx, p, trueKey)
		if err != nil {
			return err
		}
		if newer[0].Version == 0 {
			c.Checks = append(c.Checks, store.Check{Key: trueKey})
			c.Writes = append(c.Writes, corrected)
		}
	}
	return s.Backend.Commit(ctx, c)
}

func (s *Store) setEventAside(ctx context.Context, p store.Partition, seq uint64) error {
	st, err := s.loadState(ctx, p)
	if err != nil {
		return err
	}
	_, log, err := s.Backend.Events(ctx, p, 0, 0)
	if err != nil {
		return err
	}
	st.SetAsideEvents = slices.DeleteFunc(st.SetAsideEvents, func(old uint64) bool { return old <= log.Trimmed })
	st.SetAsideEvents = append(st.SetAsideEvents, seq)
	return s.saveState(ctx, st)
}
