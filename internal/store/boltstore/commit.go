package boltstore

import (
	"cmp"
	"context"
	"errors"
	"sync/atomic"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
)

// groupCommits is the most commits that share a sync, and the most that queue for one.
const groupCommits = 1024

// checkpointAfter is how long the writer must be idle before it checkpoints a WAL that is not full.
const checkpointAfter = time.Second

// request is a commit on its way to the writer.
type request struct {
	store.Commit
	// claimed is set by the writer when it takes the request, or by the caller when it gives up.
	// Whoever sets it first wins, so a caller that gives up knows whether the commit may be applied.
	claimed atomic.Bool
	done    chan error
	share   store.Share

	// refusal is why the commit was left out of its group: a conflict, or a lack of room.
	refusal  error
	repeated bool
}

// Commit implements store.Store.
func (s *Store) Commit(ctx context.Context, c store.Commit) error {
	if err := errors.Join(ctx.Err(), c.Validate()); err != nil {
		return err
	}
	r := &request{Commit: c, done: make(chan error, 1), share: store.ShareOf(ctx)}
	stall := time.NewTimer(DiskStall)
	defer stall.Stop()
	// Each channel is set to nil once its case has been handled.
	queue, cancelled, stopped := s.queue, ctx.Done(), s.stopped
	for {
		select {
		case queue <- r:
			queue = nil
		case err := <-r.done:
			return err
		case <-cancelled:
			if !r.claimed.Swap(true) {
				return ctx.Err()
			}
			cancelled = nil // The writer has the request, and answers after one sync.
		case <-stopped:
			if !r.claimed.Swap(true) {
				return s.explain(bolterrors.ErrDatabaseNotOpen)
			}
			stopped = nil
		case <-stall.C:
			err := fault.Retry(fault.Unavailable, "the disk that holds %s has not answered for %v", s.path, DiskStall)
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
	space  space
	group  []*request
	recent [store.Partitions]recentIDs
	// changes is the group's commits so far that passed their checks and change something. versions is
	// the version of each record that those commits write.
	changes  []store.Commit
	versions map[recordKey]store.Version
	// unsynced is set while readers see a transaction whose last sync failed.
	unsynced bool
	// lastGroup is how many commits the previous group had, and answered is when they were answered.
	lastGroup int
	answered  time.Time
}

type recordKey struct {
	partition store.Partition
	key       string
}

func (s *Store) write() {
	defer close(s.stopped)
	w := &writer{Store: s, versions: map[recordKey]store.Version{}}
	defer w.space.close()
	w.space.open(s.path)
	idle := time.NewTimer(checkpointAfter)
	defer idle.Stop()
	for {
		select {
		case <-s.closing:
			_ = s.checkpoint() // If this fails, the next Open reads the WAL.
			return
		case <-idle.C:
			_ = s.checkpoint() // If this keeps failing, commits report the cause once the WAL is full.
			w.makeRoom()
			if s.full.Load() {
				idle.Reset(checkpointAfter) // Notice when there is room again, even if no commit comes.
			}
		case first := <-s.queue:
			var err error
			if s.walBytes >= UnfiledBytes {
				err = s.checkpoint()
			}
			w.linger()
			w.gather(first)
			if err == nil {
				w.makeRoom()
				err = w.flush()
			}
			w.answer(w.noteNoSpace(err))
			idle.Reset(checkpointAfter)
		}
	}
}

// linger waits a moment for more commits, if the previous group was large. A transaction costs as much
// CPU as ten commits that share it. With only a few callers it never waits.
func (w *writer) linger() {
	const fewest, each, longest = 4, 500 * time.Microsecond, 5 * time.Millisecond
	if w.lastGroup >= fewest && len(w.queue) < w.lastGroup {
		time.Sleep(min(time.Duration(w.lastGroup)*each, longest) - time.Since(w.answered))
	}
}

// gather takes a request and those that are queued behind it as the next group. The group of a full
// store is small, so that its checkpoint fits in the reserve.
func (w *writer) gather(r *request) {
	var cost int64
	for bytes := 0; ; r = <-w.queue {
		if !r.claimed.Swap(true) {
			w.group = append(w.group, r)
			bytes += r.Bytes()
			cost += w.space.cost(r.Commit)
		}
		if len(w.queue) == 0 || len(w.group) == groupCommits || bytes >= UnfiledBytes ||
			w.full.Load() && cost >= w.space.step() {
			return
		}
	}
}

// flush saves the group in one transaction, and syncs unless nothing changed.
func (w *writer) flush() error {
	var id int
	var group []byte
	err := w.guard(func() error {
		tx, err := w.db.Begin(true)
		if err != nil {
			return err
		}
		defer func() { _ = tx.Rollback() }()
		id = tx.ID()
		for _, r := range w.group {
			w.admit(tx, r)
		}
		if len(w.changes) == 0 && !w.unsynced {
			return nil
		}
		group = encodeGroup(w.changes)
		if err := appendToWAL(tx, group); err != nil {
			return err
		}
		return tx.Commit()
	})
	if err == nil || w.visible(id) {
		w.unsynced = err != nil
		if w.unsynced {
			err = unknown(err)
		}
		return cmp.Or(w.applyGroup(group), err)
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

// admit runs a request's checks, and notes what it changes.
func (w *writer) admit(tx *bolt.Tx, r *request) {
	recent := &w.recent[r.Partition]
	r.repeated = recent.has(r.ID)
	if r.repeated {
		return
	}
	for _, check := range r.Checks {
		if w.version(tx, recordKey{r.Partition, check.Key}) != check.Version {
			r.refusal = store.ErrConflict
			return
		}
	}
	if !r.Changes() {
		return
	}
	r.refusal = w.takeRoom(r)
	if r.refusal != nil {
		return
	}
	recent.add(r.ID)
	w.changes = append(w.changes, r.Commit)
	for _, write := range r.Writes {
		version := r.ID
		if write.Delete {
			version = 0
		}
		w.versions[recordKey{r.Partition, write.Key}] = version
	}
}

func (w *writer) version(tx *bolt.Tx, k recordKey) store.Version {
	if version, ok := w.versions[k]; ok {
		return version
	}
	if r, ok := w.partitions[k.partition].records.Get(k.key); ok {
		return r.Version
	}
	return versionOf(tx.Bucket(recordsOf(k.partition)).Get([]byte(k.key)))
}

func (w *writer) answer(err error) {
	for _, r := range w.group {
		switch {
		case err != nil:
			r.done <- err
		case r.refusal != nil:
			r.done <- r.refusal
		default:
			if !r.repeated {
				w.hub.Committed(r.Commit)
			}
			r.done <- nil
		}
	}
	w.lastGroup = len(w.group)
	w.answered = time.Now()
	clear(w.group)
	clear(w.changes)
	clear(w.versions)
	w.group = w.group[:0]
	w.changes = w.changes[:0]
}

// recentIDs remembers the last store.RecentCommits IDs, and at most twice that.
// It need not outlive the process, since no caller does.
type recentIDs struct{ young, old map[store.Version]bool }

func (r *recentIDs) has(id store.Version) bool { return r.young[id] || r.old[id] }

func (r *recentIDs) add(id store.Version) {
	if r.young == nil || len(r.young) >= store.RecentCommits {
		r.young, r.old = map[store.Version]bool{}, r.young
	}
	r.young[id] = true
}

func (r *recentIDs) forget(id store.Version) {
	delete(r.young, id)
	delete(r.old, id)
}
