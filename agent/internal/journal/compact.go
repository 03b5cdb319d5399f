package journal

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"

	bolt "go.etcd.io/bbolt"
)

func (j *Journal) draftPath() string { return j.path + ".new" }

// compact replaces the file with a smaller copy if most of the file is unused, because bbolt never shrinks a file.
// The copy is synced before it is renamed, so a crash leaves one of two whole files with the same entries.
//
// Only the goroutine that commits may call compact. That keeps the file from changing during the copy.
func (j *Journal) compact() error {
	var copied *file
	err := j.transact(func(f *file) error {
		return f.db.View(func(tx *bolt.Tx) error {
			stats := f.db.Stats()
			unused := int64(stats.FreePageN+stats.PendingPageN) * int64(f.db.Info().PageSize)
			if unused < JournalSlackBytes || unused < tx.Size()/2 {
				return nil
			}
			copied = f
			return f.copyTo(j.draftPath(), tx)
		})
	})
	if copied == nil {
		return err
	}
	defer os.Remove(j.draftPath()) // It is still there only after a failure.
	if err != nil {
		return err
	}
	j.fileMu.Lock()
	defer j.fileMu.Unlock()
	if j.file != copied { // It proved damaged, and has been replaced.
		return nil
	}
	// The file is closed first, because Windows does not replace an open file.
	closeErr := copied.db.Close()
	renameErr := os.Rename(j.draftPath(), j.path)
	syncFolder(filepath.Dir(j.path))
	j.file, err = openFile(j.path)
	return errors.Join(closeErr, renameErr, err)
}

// copyTo writes what a transaction sees to a new database, and syncs that.
func (f *file) copyTo(path string, from *bolt.Tx) error {
	if err := os.RemoveAll(path); err != nil {
		return err
	}
	db, err := bolt.Open(path, 0o600, &bolt.Options{NoSync: true, FreelistType: bolt.FreelistMapType})
	if err != nil {
		return err
	}
	defer db.Close()
	for _, name := range []string{metaBucket, openBucket, settledBucket} {
		c := from.Bucket([]byte(name)).Cursor()
		key, value := c.First()
		copySome := func(to *bolt.Tx) error {
			dropMappedPages(to)
			bucket, err := to.CreateBucketIfNotExists([]byte(name))
			for size := 0; err == nil && key != nil && size < JournalCommitBytes; key, value = c.Next() {
				err = bucket.Put(key, bytes.Clone(value))
				size += len(value)
				f.countRead(from, len(value))
			}
			return err
		}
		for more := true; more; more = key != nil {
			if err := db.Update(copySome); err != nil {
				return err
			}
		}
	}
	return db.Sync()
}
