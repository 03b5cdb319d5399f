package journal

import (
	"bytes"
	"time"

	bolt "go.etcd.io/bbolt"
)

// sweep forgets the jobs that started before the cutoff.
func (j *Journal) sweep(cutoff time.Time) error {
	for _, name := range []string{openBucket, settledBucket} {
		for from := []byte{}; from != nil; j.flush(false) {
			var forgotten []string
			err := j.transact(func(f *file) (err error) {
				forgotten, from, err = f.sweepFrom(name, from, cutoff)
				return err
			})
			if err != nil {
				return err
			}
			if name == openBucket {
				for _, key := range forgotten {
					j.removeEvents(key)
				}
			}
		}
	}
	return nil
}

// sweepFrom sweeps one batch. It returns the keys that it deleted, and where the next batch begins, or nil.
func (f *file) sweepFrom(bucket string, from []byte, cutoff time.Time) (old []string, next []byte, err error) {
	err = f.db.View(func(tx *bolt.Tx) error {
		c := tx.Bucket([]byte(bucket)).Cursor()
		key, value := c.Seek(from)
		for n, size := 0, 0; key != nil && n < sweepBatch && size < JournalCommitBytes; n++ {
			started, err := startedAt(value)
			if err != nil {
				return err
			}
			if started.Add(time.Second).Before(cutoff) {
				old = append(old, string(key))
			}
			size += len(value)
			f.countRead(tx, len(value))
			key, value = c.Next()
		}
		next = bytes.Clone(key)
		return nil
	})
	if err != nil || len(old) == 0 {
		return nil, next, err
	}
	return old, next, f.db.Update(func(tx *bolt.Tx) error {
		was, err := since(tx)
		if err == nil && cutoff.After(was) {
			err = setSince(tx, cutoff)
		}
		if err != nil {
			return err
		}
		for _, key := range old {
			if _, err := write(tx, []byte(key), nil); err != nil {
				return err
			}
		}
		return nil
	})
}
