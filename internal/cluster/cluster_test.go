package cluster

import (
	"context"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/boltstore"
)

// failingStore is a shared store whose scans or commits can be made to fail.
type failingStore struct {
	store.Store
	scanErr, commitErr error
}

func (s *failingStore) Shared() bool { return true }

func (s *failingStore) Scan(ctx context.Context, p store.Partition, r store.Range) ([]store.Record, error) {
	if s.scanErr != nil {
		return nil, s.scanErr
	}
	return s.Store.Scan(ctx, p, r)
}

func (s *failingStore) Commit(ctx context.Context, c store.Commit) error {
	if s.commitErr != nil {
		return s.commitErr
	}
	return s.Store.Commit(ctx, c)
}

func TestAGatewayIsIsolatedOnlyWhileTheStoreDoesNotAnswer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		file, err := boltstore.Open(filepath.Join(t.TempDir(), "store.db"))
		if err != nil {
			t.Fatal(err)
		}
		defer file.Close()
		s := &failingStore{Store: file}
		if err := New(Config{Store: s}).Join(t.Context()); err != nil {
			t.Fatal(err)
		}
		f, away := New(Config{Store: s}), fault.Retry(fault.Unavailable, "away")
		for _, step := range []struct {
			what               string
			scanErr, commitErr error
		}{{"all works", nil, nil}, {"a replica is missing", nil, away}, {"nothing answers", away, away}, {"reads are back", nil, away}} {
			s.scanErr, s.commitErr = step.scanErr, step.commitErr
			f.beat(t.Context())
			time.Sleep(2 * f.config.Interval)
			if f.Isolated() != (step.scanErr != nil) || (f.StoreErr() != nil) != (step.commitErr != nil) {
				t.Errorf("when %s, Isolated is %v and StoreErr is %v", step.what, f.Isolated(), f.StoreErr())
			}
		}
	})
}
