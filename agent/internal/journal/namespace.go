package journal

import (
	"bytes"
	"maps"
	"slices"
	"strings"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// Namespace is one agent's part of a journal.
type Namespace struct {
	j      *Journal
	prefix string
}

// Namespace returns the part of the journal that has the name.
func (j *Journal) Namespace(name string) *Namespace {
	return &Namespace{j: j, prefix: name + "\x00"}
}

// Get returns a job's entry, or nil.
func (n *Namespace) Get(jobID string) (*Entry, error) {
	return n.j.get(n.prefix + jobID)
}

func (j *Journal) get(key string) (*Entry, error) {
	j.mu.Lock()
	e, ok := j.pending[key]
	j.mu.Unlock()
	if ok {
		return e, nil
	}
	err := j.view(func(f *file, tx *bolt.Tx) (err error) {
		for _, name := range []string{openBucket, settledBucket} {
			if value := tx.Bucket([]byte(name)).Get([]byte(key)); value != nil {
				e, err = decode(value)
				f.countRead(tx, len(value))
				break
			}
		}
		return err
	})
	return e, err
}

func (j *Journal) view(read func(*file, *bolt.Tx) error) error {
	err := j.transact(func(f *file) error {
		return f.db.View(func(tx *bolt.Tx) error { return read(f, tx) })
	})
	if err != nil {
		return fault.Retry(fault.Unavailable, "the agent's journal %s cannot be read: %w; check the disk", j.path, err)
	}
	return nil
}

// Put stores a job's entry and waits for the disk. After an error the entry stays
// pending, as after PutAsync.
func (n *Namespace) Put(jobID string, e *Entry) error {
	j, key := n.j, n.prefix+jobID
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

// PutAsync stores a job's entry within about a second, without waiting. A nil entry
// forgets the job.
func (n *Namespace) PutAsync(jobID string, e *Entry) {
	n.j.mu.Lock()
	defer n.j.mu.Unlock()
	n.j.pending[n.prefix+jobID] = e
}

// Err says why the journal cannot be written, until a write succeeds again.
func (n *Namespace) Err() error {
	n.j.mu.Lock()
	defer n.j.mu.Unlock()
	if n.j.closed {
		return n.j.closedError()
	}
	return n.j.failure
}

func (j *Journal) closedError() error {
	return fault.Retry(fault.Unavailable, "the agent's journal %s is closed; restart the agent", j.path)
}

// Unsettled returns the IDs of the jobs that a starting agent must act on: not finished, not delivered, or with
// processes that may be alive. It returns no entries, because together they may be large.
func (n *Namespace) Unsettled() ([]string, error) {
	// Pending writes are read first, because they move from there to the disk.
	unsettled := map[string]bool{}
	n.j.mu.Lock()
	for key, e := range n.j.pending {
		if id, ok := strings.CutPrefix(key, n.prefix); ok {
			unsettled[id] = e != nil && !e.settled()
		}
	}
	n.j.mu.Unlock()
	err := n.j.view(func(_ *file, tx *bolt.Tx) error {
		c, prefix := tx.Bucket([]byte(openBucket)).Cursor(), []byte(n.prefix)
		for key, _ := c.Seek(prefix); bytes.HasPrefix(key, prefix); key, _ = c.Next() {
			id := string(key[len(prefix):])
			if _, newer := unsettled[id]; !newer {
				unsettled[id] = true
			}
		}
		return nil
	})
	maps.DeleteFunc(unsettled, func(_ string, is bool) bool { return !is })
	return slices.Sorted(maps.Keys(unsettled)), err
}

// CompleteSince is the time from which the journal has every job. It may lack jobs that started earlier.
func (n *Namespace) CompleteSince() (t time.Time, err error) {
	err = n.j.view(func(_ *file, tx *bolt.Tx) error {
		t, err = since(tx)
		return err
	})
	return t, err
}
