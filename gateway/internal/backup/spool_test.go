package backup

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"io"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// snapshotSpy says whether a snapshot is open.
type snapshotSpy struct {
	store.Store
	open bool
}

func (s *snapshotSpy) Snapshot(ctx context.Context, p store.Partition, read func(store.View) error) error {
	s.open = true
	defer func() { s.open = false }()
	return s.Store.Snapshot(ctx, p, read)
}

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(data []byte) (int, error) { return f(data) }

func noise(size int) []byte {
	data := make([]byte, size)
	expect.Must(rand.Read(data))
	return data
}

func TestNoSnapshotIsOpenWhileTheCallerReads(t *testing.T) {
	s, dir := &snapshotSpy{Store: newStore(t)}, t.TempDir()
	value := noise(1 << 20)
	commit(t, s, store.Commit{Partition: busy(), Writes: []store.Write{{Key: "x/key", Value: value}}})
	var file bytes.Buffer
	caller := writerFunc(func(data []byte) (int, error) {
		if s.open {
			return 0, errors.New("a snapshot waits for the caller")
		}
		return file.Write(data)
	})
	backups := New(Config{Store: s, Keys: newKeys(t), SpoolDirs: []string{dir}})
	if err := backups.Write(t.Context(), access.Principal{TenantID: tenant}, caller); err != nil {
		t.Fatal(err)
	}
	if !bytes.Contains(unzip(file.Bytes()), value) {
		t.Error("the backup lacks the record")
	}
	if left := expect.Must(os.ReadDir(dir)); len(left) > 0 {
		t.Errorf("%v is left behind", left)
	}
}

func TestABackupPastTheLimitIsRefusedUntilAnotherEnds(t *testing.T) {
	backups, by := New(Config{Store: newStore(t), Keys: newKeys(t)}), access.Principal{TenantID: tenant}
	var stalled sync.WaitGroup
	var pipes []*io.PipeReader
	for range BackupsAtOnce {
		r, w := io.Pipe()
		pipes = append(pipes, r)
		stalled.Go(func() { w.CloseWithError(backups.Write(t.Context(), by, w)) })
		expect.Must(r.Read(make([]byte, 1)))
	}
	err := backups.Write(t.Context(), by, io.Discard)
	for _, r := range pipes {
		_ = r.Close()
	}
	stalled.Wait()
	expect.Fault(t, err, fault.LimitExceeded, "backups")
	if err := backups.Write(t.Context(), by, io.Discard); err != nil {
		t.Error(err)
	}
}

func TestASpoolMovesOnFromAFolderThatFailsAndBoundsItsMemory(t *testing.T) {
	const part = 100
	s := &spool{dirs: []string{filepath.Join(t.TempDir(), "missing"), t.TempDir(), t.TempDir()}, memoryLimit: part}
	data := noise(3 * part)
	for i := range 3 {
		expect.Must(s.Write(data[i*part:][:part]))
		s.writable = false // as after a write to a full disk
	}
	expect.Fault(t, expect.Err(s.Write([]byte{0})), fault.Unavailable, "no room")
	var got bytes.Buffer
	if err := s.drain(&got); err != nil || !bytes.Equal(got.Bytes(), data) {
		t.Errorf("got %d of %d bytes back: %v", got.Len(), len(data), err)
	}
}

// noReserve is a store that has used up its reserve.
type noReserve struct{ store.Store }

func (noReserve) Commit(context.Context, store.Commit) error { return store.ErrFull }

func TestAStoreWithoutAReserveIsStillBackedUp(t *testing.T) {
	s := newStore(t)
	commit(t, s, store.Commit{Writes: []store.Write{{Key: "x/key", Value: []byte("value")}}})
	if !bytes.Contains(unzip(write(t, noReserve{s}, newKeys(t))), []byte("x/key")) {
		t.Error("the backup lacks the record")
	}
}
