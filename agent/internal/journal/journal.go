// Package journal records which jobs an agent has started and how they ended. It is one of the two guards against a
// second start; the other is the gateway's start grant.
//
// A Put that returned nil is on disk. A read sees every earlier write, synced or not. A damaged file is set aside
// and replaced by an empty one, and CompleteSince then returns the time of the replacement.
//
// A job's undelivered output is in a file of its own, unless it is small. The journal's file is compacted when most
// of it is unused.
package journal

import (
	"log/slog"
	"maps"
	"os"
	"slices"
	"sync"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/notify"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
)

const (
	// asyncFlushInterval is how long a PutAsync may stay in memory, and how often a failed write is retried.
	asyncFlushInterval = time.Second
	sweepEvery         = 6 * time.Hour
	compactionRetry    = 10 * time.Minute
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

// commit is a group of writes that wait for the same sync.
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
	j.file, err = openFile(path)
	if isDamage(err) {
		j.setAside(err)
		j.file, err = openFile(path)
	}
	if err != nil {
		return nil, err
	}
	j.removeLeftovers()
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
	j.log.Error("THE JOURNAL IS DAMAGED, and has been replaced by an empty one: "+
		"jobs that were running will be reported as unknown, and old results cannot be replayed; check the disk",
		"cause", cause, "kept_as", aside)
}

// transact runs a transaction. If the file proves damaged, transact replaces the file and runs the transaction
// again.
func (j *Journal) transact(do func(*file) error) error {
	try := func() (*file, error) {
		j.fileMu.RLock()
		defer j.fileMu.RUnlock()
		if j.file == nil {
			return nil, damageError{os.ErrClosed}
		}
		return j.file, catchDamage(func() error { return do(j.file) })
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
	async, sweep := time.NewTicker(asyncFlushInterval), time.NewTimer(time.Minute)
	defer async.Stop()
	defer sweep.Stop()
	compaction := time.NewTimer(JournalCompaction)
	defer compaction.Stop()
	for {
		select {
		case <-j.wake:
			j.flush(false)
		case <-async.C:
			j.flush(true)
		case <-sweep.C:
			if err := j.sweep(time.Now().Add(-wirelimit.JournalRetention)); err != nil {
				j.log.Warn("cannot drop old entries from the journal", "error", err)
			}
			sweep.Reset(sweepEvery)
		case <-compaction.C:
			wait := JournalCompaction
			if err := j.compact(); err != nil {
				j.log.Warn("cannot shrink the journal; check the disk's free space", "path", j.path, "error", err)
				wait = compactionRetry
			}
			compaction.Reset(wait)
		case <-j.stop:
			j.flush(true)
			return
		}
	}
}

// flush commits the writes that a Put is waiting for. With all, it commits every pending write.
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
	for keys := slices.Sorted(maps.Keys(batch)); len(keys) > 0 && err == nil; {
		keys, err = j.commitSome(keys, batch)
	}
	if c != nil {
		c.err = err
		close(c.done)
	}
}

// commitSome commits the entries of as many keys as fit in one transaction, and returns the other keys.
func (j *Journal) commitSome(keys []string, batch map[string]*Entry) (rest []string, err error) {
	var count int
	err = j.transact(func(f *file) error {
		return f.db.Update(func(tx *bolt.Tx) (err error) {
			count, err = f.writeSome(tx, keys, batch)
			return err
		})
	})
	if err != nil {
		count = 0
		err = fault.Retry(fault.Unavailable,
			"the agent's journal %s cannot be written: %w; free some disk space, or repair the disk", j.path, err)
	}
	for _, key := range keys[:count] {
		if e := batch[key]; e != nil && e.Delivered && e.EventsFileBytes > 0 {
			j.removeEvents(key)
		}
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	j.failure = err
	for _, key := range keys[:count] {
		if j.pending[key] == batch[key] {
			delete(j.pending, key)
		}
	}
	return keys[count:], err
}
