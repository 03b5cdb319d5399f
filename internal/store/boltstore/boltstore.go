// Package boltstore keeps a store in one bbolt file, for one process. No commit is acknowledged before
// it is synced to disk, and commits that queue up during one sync share the next.
//
// Each partition has two buckets. One maps a key to its version and value. The other maps a number to
// an event, and the bucket's sequence is the log's head.
//
// Writing a commit straight to those buckets would rewrite a path of pages for each of its keys. So a
// commit is appended to a write-ahead log (WAL), which is one more bucket. Once the WAL is synced, the
// commit is applied to its partition's memtable, where reads see it. A checkpoint later moves many
// commits to the partitions' buckets at once. By then most of their records have been replaced or
// deleted.
//
// Open reads the whole file, and refuses one whose structure is damaged or that differs from its
// summary. Salvage copies what is left of such a file.
package boltstore

import (
	"errors"
	"io/fs"
	"math/bits"
	"os"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/internal/hub"
)

const (
	metaBucket = "yakgate"
	formatKey  = "format"
	// lockWait lets a process that was just killed release the file.
	lockWait = 500 * time.Millisecond
)

// Store is a store.Store in a file.
type Store struct {
	path string
	db   *bolt.DB
	hub  hub.Hub

	queue   chan *request
	closing chan struct{}
	stopped chan struct{} // closed when the writer has returned
	stop    sync.Once

	partitions [store.Partitions]partition
	// walBytes is the size of the commits in the WAL. Only the writer uses it.
	walBytes int
	// full is set while new work is refused for lack of room.
	full atomic.Bool
}

var _ store.Backend = (*Store)(nil)

// Open opens the store at path, and creates it if there is none. The folder must exist.
func Open(path string) (*Store, error) {
	s := &Store{
		path: path, queue: make(chan *request, groupCommits),
		closing: make(chan struct{}), stopped: make(chan struct{}),
	}
	info, err := os.Stat(path)
	exists := err == nil && info.Size() > 0
	if exists {
		if err := s.guard(s.inspect); err != nil {
			return nil, err
		}
	}
	if err := s.guard(s.open); err != nil {
		if s.db != nil {
			_ = s.db.Close()
		} else if !exists && fault.IsRetryable(err) {
			_ = os.Remove(path) // half a new file would pass for a damaged store
		}
		return nil, err
	}
	go s.write()
	return s, nil
}

func (s *Store) open() (err error) {
	s.db, err = bolt.Open(s.path, 0o600, &bolt.Options{
		Timeout: lockWait,
		// The list of free pages is rebuilt at start, not written by every commit.
		NoFreelistSync:  true,
		FreelistType:    bolt.FreelistMapType,
		InitialMmapSize: mapBytes(),
	})
	if err != nil {
		return err
	}
	// This commit also syncs whatever a killed process left in the page cache.
	err = s.db.Update(func(tx *bolt.Tx) error {
		if _, err := tx.CreateBucketIfNotExists([]byte(walBucket)); err != nil {
			return err
		}
		for p := range store.Partition(store.Partitions) {
			for _, name := range [][]byte{recordsOf(p), eventsOf(p)} {
				if _, err := tx.CreateBucketIfNotExists(name); err != nil {
					return err
				}
			}
		}
		if tx.Bucket([]byte(metaBucket)) == nil {
			if _, err := tx.CreateBucket([]byte(metaBucket)); err != nil {
				return err
			}
			if err := raiseFormat(tx); err != nil {
				return err
			}
		}
		return s.replayWAL(tx)
	})
	if err != nil || runtime.GOOS == "windows" {
		return err
	}
	dir, err := os.Open(filepath.Dir(s.path))
	if err != nil {
		return err
	}
	defer dir.Close()
	return dir.Sync()
}

// mapBytes is how much address space to map the file into, which costs no memory. Until the file
// outgrows the mapping, a writer never waits for a reader. On Windows it is 0, because there the file
// itself would grow to that size. It leaves most of a limited address space to the rest of the process.
func mapBytes() int {
	if runtime.GOOS == "windows" {
		return 0
	}
	return int(min(1<<min(34, bits.UintSize-4), addressSpace()/8))
}

func recordsOf(p store.Partition) []byte { return []byte{'r', byte(p)} }
func eventsOf(p store.Partition) []byte  { return []byte{'e', byte(p)} }

// Publish implements store.Store.
func (s *Store) Publish(p store.Partition, h store.Hint) {
	s.hub.Wake(p, h.Topic, store.Wake{Payload: h.Payload, Local: true})
}

// Subscribe implements store.Store. It takes effect at once, so nothing is ever missed.
func (s *Store) Subscribe(p store.Partition, topic string, wake func(store.Wake)) (cancel func()) {
	return s.hub.Subscribe(p, topic, wake)
}

// Shared implements store.Store.
func (*Store) Shared() bool { return false }

// Close waits for the commits and snapshots in progress, and releases the file.
func (s *Store) Close() error {
	s.stop.Do(func() { close(s.closing) })
	<-s.stopped
	return s.explain(s.db.Close())
}

// guard runs f, which touches the mapped file, and explains its failure. It also turns a panic into an
// error, because bbolt panics on a damaged page.
func (s *Store) guard(f func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = s.damaged(cause)
		}
	}()
	return s.explain(f())
}

func (s *Store) damaged(cause any) error {
	return fault.New(fault.Internal, "the store %s is %w (%v); %s", s.path, store.ErrDamaged, cause, store.RepairAdvice)
}

func (s *Store) explain(err error) error {
	if _, explained := errors.AsType[*fault.Error](err); explained || err == nil {
		return err
	}
	// bbolt passes on some of the system's errors only as text.
	is := func(errno syscall.Errno) bool { return strings.Contains(err.Error(), errno.Error()) }
	switch {
	case errors.Is(err, bolterrors.ErrDatabaseNotOpen):
		return fault.Retry(fault.Unavailable, "the store is closed, because the gateway is stopping")
	case errors.Is(err, bolterrors.ErrTimeout):
		return fault.New(fault.Conflict,
			"another process is using %s; stop it, or choose another data folder (several gateways need Redis)", s.path)
	case is(syscall.ENOSPC), is(syscall.EDQUOT), is(syscall.EFBIG):
		return fault.Retry(fault.Unavailable, "the disk that holds %s is full (%w); make room on it", s.path, err)
	case is(syscall.ENOMEM):
		return fault.Retry(fault.Unavailable, "the process has too little address space to map %s (%w); "+
			"raise its limit, which is `ulimit -v` or systemd's LimitAS", s.path, err)
	case is(syscall.EROFS):
		return fault.Retry(fault.Unavailable, "the disk that holds %s is read-only; mount it for writing", s.path)
	case errors.Is(err, fs.ErrPermission):
		return fault.New(fault.Forbidden, "this user may not write %s; run as its owner", s.path)
	case errors.Is(err, fs.ErrNotExist):
		return fault.New(fault.NotFound, "the folder of %s does not exist; create it", s.path)
	case errors.Is(err, bolterrors.ErrInvalid), errors.Is(err, bolterrors.ErrChecksum),
		errors.Is(err, bolterrors.ErrVersionMismatch), strings.Contains(err.Error(), "file size too small"):
		return s.damaged(err)
	}
	return fault.Retry(fault.Unavailable, "the disk that holds %s failed: %w", s.path, err)
}
