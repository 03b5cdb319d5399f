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
			err := j.transact(func(db *bolt.DB) (err error) {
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
