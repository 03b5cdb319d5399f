package journal

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime/debug"
	"strconv"
	"sync/atomic"
	"syscall"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/yakgate/yakgate/internal/base/fault"
)

const format = 1

// Synced writes touch only the small bucket of open jobs, so they cost the same
// however many settled ones there are.
const (
	metaBucket    = "meta"
	openBucket    = "open"
	settledBucket = "settled"
	formatKey     = "format"
	sinceKey      = "complete_since"
)

// damageError says that the file is corrupt.
type damageError struct{ error }

func isDamage(err error) bool {
	_, ok := errors.AsType[damageError](err)
	return ok
}

// catchDamage turns a panic or a memory fault into a damageError. bbolt causes either when it reads a damaged page.
func catchDamage(do func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if p := recover(); p != nil {
			err = damageError{fmt.Errorf("%v", p)}
		}
	}()
	return do()
}

// file is one open database.
type file struct {
	db     *bolt.DB
	handle *os.File
	// mapped is how many bytes have been read since the mapped pages were last dropped.
	mapped atomic.Int64
}

// countRead records that a transaction has read some bytes. bbolt maps the file, so every page that is read would
// otherwise stay in the agent's resident memory.
func (f *file) countRead(tx *bolt.Tx, size int) {
	if f.mapped.Add(int64(size)) >= JournalMappedBytes {
		f.mapped.Store(0)
		dropMappedPages(tx)
	}
}

// openFile opens or creates a journal, and reads all of it once.
func openFile(path string) (*file, error) {
	f := new(file)
	options := &bolt.Options{
		Timeout: time.Second, FreelistType: bolt.FreelistMapType,
		OpenFile: func(name string, flag int, mode os.FileMode) (handle *os.File, err error) {
			f.handle, err = os.OpenFile(name, flag, mode)
			return f.handle, err
		},
	}
	err := catchDamage(func() (err error) {
		f.db, err = bolt.Open(path, 0o600, options)
		if err != nil {
			return openError(path, err)
		}
		// While this process waited for the lock, its holder may have compacted the journal into a new file.
		if !isAt(f.handle, path) {
			return openError(path, bolterrors.ErrTimeout)
		}
		var empty bool
		err = f.db.View(func(tx *bolt.Tx) error {
			if first, _ := tx.Cursor().First(); first == nil {
				empty = true
				return nil
			}
			return f.verify(tx)
		})
		if err != nil || !empty {
			return err
		}
		return f.create()
	})
	if err == nil {
		return f, nil
	}
	if f.db != nil {
		_ = catchDamage(f.db.Close)
	}
	_ = f.handle.Close()
	return nil, err
}

func isAt(handle *os.File, path string) bool {
	opened, err := handle.Stat()
	named, alsoErr := os.Stat(path)
	return err == nil && alsoErr == nil && os.SameFile(opened, named)
}

func openError(path string, err error) error {
	_, system := errors.AsType[syscall.Errno](err)
	_, onPath := errors.AsType[*fs.PathError](err)
	switch {
	case errors.Is(err, bolterrors.ErrTimeout):
		return fault.New(fault.Conflict, "another process has the journal %s open; stop it, or use another file", path)
	case system || onPath:
		return fault.Retry(fault.Unavailable,
			"cannot open the journal %s: %w; check the disk's free space and the folder's permissions", path, err)
	}
	return damageError{err}
}

func (f *file) create() error {
	err := f.db.Update(func(tx *bolt.Tx) error {
		for _, name := range []string{metaBucket, openBucket, settledBucket} {
			if _, err := tx.CreateBucket([]byte(name)); err != nil {
				return err
			}
		}
		if err := tx.Bucket([]byte(metaBucket)).Put([]byte(formatKey), []byte(strconv.Itoa(format))); err != nil {
			return err
		}
		return setSince(tx, time.Now())
	})
	if err != nil {
		return fault.Retry(fault.Unavailable, "cannot create the journal %s: %w; free some disk space", f.db.Path(), err)
	}
	syncFolder(filepath.Dir(f.db.Path()))
	return nil
}

func syncFolder(path string) {
	if dir, err := os.Open(path); err == nil {
		_ = dir.Sync() // not every system can sync a folder
		_ = dir.Close()
	}
}

func (f *file) verify(tx *bolt.Tx) error {
	if info, err := f.handle.Stat(); err == nil && info.Size() < tx.Size() {
		return damageError{errors.New("it is cut short")}
	}
	meta := tx.Bucket([]byte(metaBucket))
	if meta == nil {
		return damageError{errors.New("it has no format version")}
	}
	found, err := strconv.Atoi(string(meta.Get([]byte(formatKey))))
	if err != nil {
		return damageError{err}
	}
	if found > format {
		return fault.New(fault.UnsupportedVersion,
			"the journal %s has format %d, and this agent reads up to %d; run a newer agent", f.db.Path(), found, format)
	}
	if _, err := since(tx); err != nil {
		return err
	}
	for _, name := range []string{openBucket, settledBucket} {
		err := tx.Bucket([]byte(name)).ForEach(func(_, value []byte) error {
			_, err := startedAt(value)
			f.countRead(tx, len(value))
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func since(tx *bolt.Tx) (time.Time, error) {
	t, err := time.Parse(time.RFC3339Nano, string(tx.Bucket([]byte(metaBucket)).Get([]byte(sinceKey))))
	if err != nil {
		return t, damageError{err}
	}
	return t, nil
}

func setSince(tx *bolt.Tx, t time.Time) error {
	return tx.Bucket([]byte(metaBucket)).Put([]byte(sinceKey), []byte(t.UTC().Format(time.RFC3339Nano)))
}

// writeSome stores the entries of the first keys, until it has written or replaced JournalCommitBytes. It returns
// how many it has stored. A key with no entry is a deletion.
func (f *file) writeSome(tx *bolt.Tx, keys []string, entries map[string]*Entry) (count int, err error) {
	for size := 0; count < len(keys) && size < JournalCommitBytes; count++ {
		n, err := write(tx, []byte(keys[count]), entries[keys[count]])
		if err != nil {
			return 0, err
		}
		size += n
		f.countRead(tx, n)
	}
	return count, nil
}

// write stores an entry, or deletes it if e is nil. It returns the size of the old and the new value together.
func write(tx *bolt.Tx, key []byte, e *Entry) (size int, err error) {
	open, settled := tx.Bucket([]byte(openBucket)), tx.Bucket([]byte(settledBucket))
	size = len(open.Get(key))
	if e == nil {
		size += len(settled.Get(key))
		return size, errors.Join(open.Delete(key), settled.Delete(key))
	}
	value, err := encode(e)
	if err != nil {
		return 0, err
	}
	into, from := open, settled
	if e.settled() {
		into, from = settled, open
	}
	return size + len(value), errors.Join(into.Put(key, value), from.Delete(key))
}
