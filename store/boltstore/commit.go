package boltstore

import (
	"context"
	"encoding/binary"
	"errors"
	"sync/atomic"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/yakgate/yakgate/internal/fault"
	"github.com/yakgate/yakgate/internal/limits"
	"github.com/yakgate/yakgate/store"
)

// groupCommits is the most commits that share a sync, and the most that queue for one.
const groupCommits = 1024

// request is a commit on its way to the writer.
type request struct {
	store.Commit
	// claimed is set by the writer when it takes the request, or by the caller when
	// it gives up first. So a caller that gives up knows whether it was in time.
	claimed atomic.Bool
	done    chan error

	conflict, repeated bool
}

// Commit implements store.Store.
func (s *Store) Commit(ctx context.Context, c store.Commit) error {
	if err := errors.Join(ctx.Err(), c.Validate()); err != nil {
		return err
	}
	r := &request{Commit: c, done: make(chan error, 1)}
	stall := time.NewTimer(limits.DiskStall)
	defer stall.Stop()
	for queue, cancelled, stopped := s.queue, ctx.Done(), s.stopped; ; {
		select {
		case queue <- r:
			queue = nil
		case err := <-r.done:
			return err
		case <-cancelled:
			if !r.claimed.Swap(true) {
				return ctx.Err()
			}
			cancelled = nil // the answer is one sync away
		case <-stopped:
			if !r.claimed.Swap(true) {
				return s.explain(bolterrors.ErrDatabaseNotOpen)
			}
			stopped = nil
		case <-stall.C:
			err := fault.Retry(fault.Unavailable, "the disk that holds %s has not answered for %v", s.path, limits.DiskStall)
			if r.claimed.Swap(true) {
				return unknown(err)
			}
			return err
		}
	}
}

func unknown(cause error) error {
	return fault.Retry(fault.Unavailable, "%w: %w", store.ErrUnknown, cause)
}

// writer is the state of the one goroutine that changes the file.
type writer struct {
	*Store
	group  []*request
	recent [store.Partitions]recentIDs
	// unsynced is set while readers see a transaction whose last sync failed.
	unsynced bool
}

func (s *Store) write() {
	defer close(s.stopped)
	w := &writer{Store: s}
	for {
		select {
		case <-s.closing:
			return
		case first := <-s.queue:
			w.take(first)
			for len(s.queue) > 0 && len(w.group) < groupCommits {
				w.take(<-s.queue)
			}
			w.answer(w.flush())
		}
	}
}

func (w *writer) take(r *request) {
	if !r.claimed.Swap(true) {
		w.group = append(w.group, r)
	}
}

// flush applies the group in one transaction, and syncs unless nothing changed.
func (w *writer) flush() error {
	var id int
	err := w.guard(func() error {
		tx, err := w.db.Begin(true)
		if err != nil {
			return err
		}
		defer func() { _ = tx.Rollback() }()
		id = tx.ID()
		changed := w.unsynced
		for _, r := range w.group {
			if !w.admit(tx, r) {
				continue
			}
			changed = true
			if err := apply(tx, r.Commit); err != nil {
				return err
			}
		}
		if !changed {
			return nil
		}
		w.syncing.Lock()
		defer w.syncing.Unlock()
		if err := tx.Commit(); err != nil {
			return err
		}
		w.unsynced = false
		w.synced.Store(int64(id))
		return nil
	})
	if err == nil {
		return nil
	}
	if w.visible(id) {
		w.unsynced = true
		return unknown(err)
	}
	for _, r := range w.group {
		if !r.repeated {
			w.recent[r.Partition].forget(r.ID)
		}
	}
	return err
}

func (w *writer) visible(id int) (visible bool) {
	_ = w.db.View(func(tx *bolt.Tx) error {
		visible = tx.ID() == id
		return nil
	})
	return visible
}

// admit runs a request's checks, and reports whether there is anything to apply.
func (w *writer) admit(tx *bolt.Tx, r *request) bool {
	recent := &w.recent[r.Partition]
	if r.repeated = recent.has(r.ID); r.repeated {
		return false
	}
	records := tx.Bucket(recordsOf(r.Partition))
	for _, check := range r.Checks {
		if r.conflict = versionOf(records.Get([]byte(check.Key))) != check.Version; r.conflict {
			return false
		}
	}
	if r.Changes() {
		recent.add(r.ID)
	}
	return r.Changes()
}

func (w *writer) answer(err error) {
	for _, r := range w.group {
		switch {
		case err != nil:
			r.done <- err
		case r.conflict:
			r.done <- store.ErrConflict
		default:
			if !r.repeated {
				w.hub.Committed(r.Commit)
			}
			r.done <- nil
		}
	}
	clear(w.group)
	w.group = w.group[:0]
}

func apply(tx *bolt.Tx, c store.Commit) error {
	records := tx.Bucket(recordsOf(c.Partition))
	for _, w := range c.Writes {
		var err error
		if w.Delete {
			err = records.Delete([]byte(w.Key))
		} else {
			stored := binary.BigEndian.AppendUint64(make([]byte, 0, versionBytes+len(w.Value)), uint64(c.ID))
			err = records.Put([]byte(w.Key), append(stored, w.Value...))
		}
		if err != nil {
			return err
		}
	}
	if len(c.Events) == 0 && c.TrimThrough == 0 {
		return nil
	}
	events := tx.Bucket(eventsOf(c.Partition))
	events.FillPercent = 1 // nothing is ever inserted between events
	head := events.Sequence()
	if c.TrimThrough > 0 {
		for seq := bounds(events).Trimmed + 1; seq <= min(c.TrimThrough, head); seq++ {
			if err := events.Delete(seqKey(seq)); err != nil {
				return err
			}
		}
		head = max(head, c.TrimThrough)
	}
	for _, event := range c.Events {
		head++
		// bbolt keeps the slice, and a caller that gave up on a stalled disk may reuse it.
		if err := events.Put(seqKey(head), append([]byte{}, event...)); err != nil {
			return err
		}
	}
	return events.SetSequence(head)
}

// recentIDs remembers the last limits.RecentCommits IDs, and at most twice that.
// It need not outlive the process, since no caller does.
type recentIDs struct{ young, old map[store.Version]bool }

func (r *recentIDs) has(id store.Version) bool { return r.young[id] || r.old[id] }

func (r *recentIDs) add(id store.Version) {
	if r.young == nil || len(r.young) >= limits.RecentCommits {
		r.young, r.old = map[store.Version]bool{}, r.young
	}
	r.young[id] = true
}

func (r *recentIDs) forget(id store.Version) {
	delete(r.young, id)
	delete(r.old, id)
}
