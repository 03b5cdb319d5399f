package journal

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime/debug"
	"strconv"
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
	if dir, err := os.Open(filepath.Dir(f.db.Path())); err == nil {
		_ = dir.Sync() // not every system can sync a folder
		_ = dir.Close()
	}
	return nil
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

// write stores entries by key. A nil entry is a deletion.
func write(tx *bolt.Tx, entries map[string]*Entry) error {
	open, settled := tx.Bucket([]byte(openBucket)), tx.Bucket([]byte(settledBucket))
	for name, e := range entries {
		key := []byte(name)
		if e == nil {
			if err := errors.Join(open.Delete(key), settled.Delete(key)); err != nil {
				return err
			}
			continue
		}
		value, err := encode(e)
		if err != nil {
			return err
		}
		into, from := open, settled
		if e.settled() {
			into, from = settled, open
		}
		if err := errors.Join(into.Put(key, value), from.Delete(key)); err != nil {
			return err
		}
	}
	return nil
}
