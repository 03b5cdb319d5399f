// Package journal is the agent's memory of which jobs it has started and how they
// ended. It is one of the two guards against a second start.
//
// A write that returned nil is on disk. A read sees every earlier write, synced or
// not. A damaged file is set aside and replaced, and CompleteSince then says so.
package journal

import (
	"bytes"
	"log/slog"
	"maps"
	"os"
	"strings"
	"sync"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/notify"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
)

const (
	// lazyDelay is how long a write that nobody waits for may stay in memory, and
	// how often a failed one is tried again.
	lazyDelay  = time.Second
	sweepEvery = 6 * time.Hour
	// sweepBatch keeps a sweep from holding up a synced write for long.
	sweepBatch = 1024
)

// Journal is one file, which any number of agents in one process may share.
// Writes that wait at the same time share one sync.
type Journal struct {
	path string
	log  *slog.Logger
	wake notify.Signal
	stop chan struct{}
	done chan struct{}

	// fileMu guards file, and is held for reading throughout a transaction.
	fileMu sync.RWMutex
	file   *file

	mu sync.Mutex
	// pending is every write that is not known to be on disk; nil is a deletion.
	pending map[string]*Entry
	next    *commit
	failure error
	closed  bool
}

// commit is the writes that wait for the next sync.
type commit struct {
	keys []string
	done chan struct{}
	err  error
}

// Open opens the journal in a file, which it creates if need be. The log may be nil.
func Open(path string, log *slog.Logger) (*Journal, error) {
	if log == nil {
		log = slog.Default()
	}
	j := &Journal{
		path: path, log: log, pending: map[string]*Entry{},
		wake: notify.New(), stop: make(chan struct{}), done: make(chan struct{}),
	}
	var err error
	if j.file, err = openFile(path); isDamage(err) {
		j.setAside(err)
		j.file, err = openFile(path)
	}
	if err != nil {
		return nil, err
	}
	go j.run()
	return j, nil
}

// Close writes what is pending and closes the file.
func (j *Journal) Close() error {
	j.mu.Lock()
	already := j.closed
	j.closed = true
	j.mu.Unlock()
	if already {
		return nil
	}
	close(j.stop)
	<-j.done
	j.fileMu.Lock()
	defer j.fileMu.Unlock()
	if j.file != nil {
		if err := j.file.db.Close(); err != nil {
			return err
		}
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.failure
}

func (j *Journal) setAside(cause error) {
	aside := j.path + ".damaged"
	if err := os.Rename(j.path, aside); err != nil {
		j.log.Error("cannot set the damaged journal aside; delete it", "path", j.path, "error", err)
		return
	}
	j.log.Error("THE JOURNAL IS DAMAGED, and has been replaced by an empty one: jobs that were running will be reported as unknown, and old results cannot be replayed; check the disk",
		"cause", cause, "kept_as", aside)
}

// use runs a transaction. If the file proves damaged, it runs it again on a new one.
func (j *Journal) use(do func(*bolt.DB) error) error {
	try := func() (*file, error) {
		j.fileMu.RLock()
		defer j.fileMu.RUnlock()
		if j.file == nil {
			return nil, damageError{os.ErrClosed}
		}
		return j.file, guard(func() error { return do(j.file.db) })
	}
	used, err := try()
	if !isDamage(err) {
		return err
	}
	if err := j.replace(used, err); err != nil {
		return err
	}
	_, err = try()
	return err
}

func (j *Journal) replace(damaged *file, cause error) (err error) {
	j.fileMu.Lock()
	defer j.fileMu.Unlock()
	if j.file != damaged {
		return nil
	}
	if damaged != nil {
		// Closing the database could wait for ever on a lock that a panic left held.
		_ = damaged.handle.Close()
		j.setAside(cause)
	}
	j.file, err = openFile(j.path)
	return err
}

func (j *Journal) run() {
	defer close(j.done)
	lazy, sweep := time.NewTicker(lazyDelay), time.NewTimer(time.Minute)
	defer lazy.Stop()
	defer sweep.Stop()
	for {
		select {
		case <-j.wake:
			j.flush(false)
		case <-lazy.C:
			j.flush(true)
		case <-sweep.C:
			if err := j.sweep(time.Now().Add(-wirelimit.JournalRetention)); err != nil {
				j.log.Warn("cannot drop old entries from the journal", "error", err)
			}
			sweep.Reset(sweepEvery)
		case <-j.stop:
			j.flush(true)
			return
		}
	}
}

// flush commits the writes that somebody waits for, or all.
func (j *Journal) flush(all bool) {
	j.mu.Lock()
	c := j.next
	j.next = nil
	var batch map[string]*Entry
	if all {
		batch = maps.Clone(j.pending)
	} else if c != nil {
		batch = make(map[string]*Entry, len(c.keys))
		for _, key := range c.keys {
			if e, ok := j.pending[key]; ok {
				batch[key] = e
			}
		}
	}
	j.mu.Unlock()

	var err error
	if len(batch) > 0 {
		err = j.use(func(db *bolt.DB) error {
			return db.Update(func(tx *bolt.Tx) error { return write(tx, batch) })
		})
		if err != nil {
			err = fault.Retry(fault.Unavailable, "the agent's journal %s cannot be written: %w; free some disk space, or repair the disk", j.path, err)
		}
		j.mu.Lock()
		j.failure = err
		for key, e := range batch {
			if err == nil && j.pending[key] == e {
				delete(j.pending, key)
			}
		}
		j.mu.Unlock()
	}
	if c != nil {
		c.err = err
		close(c.done)
	}
}

// sweep forgets the jobs that started before the cutoff.
func (j *Journal) sweep(cutoff time.Time) error {
	for _, name := range []string{openBucket, settledBucket} {
		for from := []byte{}; from != nil; j.flush(false) {
			err := j.use(func(db *bolt.DB) (err error) {
				from, err = sweepFrom(db, name, from, cutoff)
				return err
			})
			if err != nil {
				return err
			}
		}
	}
	return nil
}

// sweepFrom sweeps one batch, and returns where the next begins, or nil.
func sweepFrom(db *bolt.DB, bucket string, from []byte, cutoff time.Time) (next []byte, err error) {
	old := map[string]*Entry{}
	err = db.View(func(tx *bolt.Tx) error {
		c := tx.Bucket([]byte(bucket)).Cursor()
		key, value := c.Seek(from)
		for n := 0; key != nil && n < sweepBatch; n++ {
			started, err := startedAt(value)
			if err != nil {
				return err
			}
			if started.Add(time.Second).Before(cutoff) {
				old[string(key)] = nil
			}
			key, value = c.Next()
		}
		next = bytes.Clone(key)
		return nil
	})
	if err != nil || len(old) == 0 {
		return next, err
	}
	return next, db.Update(func(tx *bolt.Tx) error {
		was, err := since(tx)
		if err == nil && cutoff.After(was) {
			err = setSince(tx, cutoff)
		}
		if err != nil {
			return err
		}
		return write(tx, old)
	})
}

// Book is one agent's part of a journal.
type Book struct {
	j      *Journal
	prefix string
}

// Book returns the part of the journal that has the name.
func (j *Journal) Book(name string) *Book { return &Book{j: j, prefix: name + "\x00"} }

// Get returns a job's entry, or nil.
func (b *Book) Get(jobID string) (*Entry, error) {
	key := b.prefix + jobID
	b.j.mu.Lock()
	e, ok := b.j.pending[key]
	b.j.mu.Unlock()
	if ok {
		return e, nil
	}
	err := b.view(func(tx *bolt.Tx) (err error) {
		for _, name := range []string{openBucket, settledBucket} {
			if value := tx.Bucket([]byte(name)).Get([]byte(key)); value != nil {
				e, err = decode(value)
				break
			}
		}
		return err
	})
	return e, err
}

func (b *Book) view(read func(*bolt.Tx) error) error {
	if err := b.j.use(func(db *bolt.DB) error { return db.View(read) }); err != nil {
		return fault.Retry(fault.Unavailable, "the agent's journal %s cannot be read: %w; check the disk", b.j.path, err)
	}
	return nil
}

// Put stores a job's entry and waits for the disk. After an error the entry stays
// pending, as if it had been noted.
func (b *Book) Put(jobID string, e *Entry) error {
	j, key := b.j, b.prefix+jobID
	j.mu.Lock()
	if j.closed {
		j.mu.Unlock()
		return j.closedError()
	}
	j.pending[key] = e
	if j.next == nil {
		j.next = &commit{done: make(chan struct{})}
	}
	c := j.next
	c.keys = append(c.keys, key)
	j.mu.Unlock()
	j.wake.Notify()
	<-c.done
	return c.err
}

// Note stores a job's entry within about a second, without waiting. A nil entry
// forgets the job.
func (b *Book) Note(jobID string, e *Entry) {
	b.j.mu.Lock()
	defer b.j.mu.Unlock()
	b.j.pending[b.prefix+jobID] = e
}

// Err says why the journal cannot be written, until a write succeeds again.
func (b *Book) Err() error {
	b.j.mu.Lock()
	defer b.j.mu.Unlock()
	if b.j.closed {
		return b.j.closedError()
	}
	return b.j.failure
}

func (j *Journal) closedError() error {
	return fault.Retry(fault.Unavailable, "the agent's journal %s is closed; restart the agent", j.path)
}

// Unsettled returns, by job ID, the entries that a starting agent must act on:
// not finished, not delivered, or with processes that may be alive.
func (b *Book) Unsettled() (map[string]*Entry, error) {
	// Pending writes are read first, because they move from there to the disk.
	found := map[string]*Entry{}
	b.j.mu.Lock()
	for key, e := range b.j.pending {
		if id, ok := strings.CutPrefix(key, b.prefix); ok {
			found[id] = e
		}
	}
	b.j.mu.Unlock()
	err := b.view(func(tx *bolt.Tx) (err error) {
		c, prefix := tx.Bucket([]byte(openBucket)).Cursor(), []byte(b.prefix)
		for key, value := c.Seek(prefix); err == nil && bytes.HasPrefix(key, prefix); key, value = c.Next() {
			id := string(key[len(prefix):])
			if _, newer := found[id]; !newer {
				found[id], err = decode(value)
			}
		}
		return err
	})
	maps.DeleteFunc(found, func(_ string, e *Entry) bool { return e == nil || e.settled() })
	return found, err
}

// CompleteSince is the time before which the journal can vouch for nothing.
func (b *Book) CompleteSince() (t time.Time, err error) {
	err = b.view(func(tx *bolt.Tx) error {
		t, err = since(tx)
		return err
	})
	return t, err
}
