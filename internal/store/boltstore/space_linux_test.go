package boltstore

import (
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/storetest"
	"github.com/yakgate/yakgate/test/testbed"
)

// smallDisk runs the current test again in a mount namespace of its own. There it returns the folder of
// a new disk. In the first process it returns "" once the other has ended.
func smallDisk(t *testing.T, size string) string {
	if dir := os.Getenv(childDir); dir != "" {
		must(t, syscall.Mount("tmpfs", dir, "tmpfs", 0, "size="+size))
		return dir
	}
	attr := &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}
	if os.Getuid() != 0 {
		attr.Cloneflags = syscall.CLONE_NEWUSER
		attr.UidMappings = []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}}
		attr.GidMappings = []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}}
	}
	if child(t, t.TempDir(), attr).Wait() != 0 {
		t.Fail()
	}
	return ""
}

func TestAStoreThatFillsItsDiskKeepsAReserve(t *testing.T) {
	if dir := smallDisk(t, "16m"); dir != "" {
		storetest.Full(t, open(t, filepath.Join(dir, "store.db")), 30<<10, testbed.Eventually)
	}
}

func TestNoOtherProgramCanTakeTheReserve(t *testing.T) {
	dir := smallDisk(t, "16m")
	if dir == "" {
		return
	}
	path := filepath.Join(dir, "store.db")
	s := open(t, path)
	must(t, s.Commit(t.Context(), creation("first", 1)))
	must(t, s.Close())
	if err := os.WriteFile(filepath.Join(dir, "ballast"), make([]byte, 16<<20), 0o600); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("the disk did not fill: %v", err)
	}
	s = open(t, path)
	large := creation("large", 500<<10)
	if err := s.Commit(t.Context(), large); !errors.Is(err, store.ErrFull) {
		t.Fatalf("new work gave %v", err)
	}
	must(t, s.Commit(store.WithReserve(t.Context()), large))
}

func TestDeletingMakesRoomWhileACheckpointHasNone(t *testing.T) {
	dir := smallDisk(t, "32m")
	if dir == "" {
		return
	}
	path, ctx := filepath.Join(dir, "store.db"), store.WithReserve(t.Context())
	s := open(t, path)
	removal := store.Commit{ID: store.NewVersion()}
	for i := range uint64(250) {
		key := "old/" + store.Number(i)
		must(t, s.Commit(ctx, store.Commit{ID: store.NewVersion(), Writes: []store.Write{{Key: key, Value: make([]byte, 30<<10)}}}))
		removal.Writes = append(removal.Writes, store.Write{Key: key, Delete: true})
	}
	must(t, s.Close())
	_ = os.WriteFile(filepath.Join(dir, "ballast"), make([]byte, 32<<20), 0o600) // fills the disk
	s = open(t, path)
	// The last of these fits in the WAL, and then has no room to move to.
	var kept []string
	for {
		large := store.Write{Key: "large/" + store.Number(uint64(len(kept))), Value: make([]byte, 600<<10)}
		if s.Commit(ctx, store.Commit{ID: store.NewVersion(), Writes: []store.Write{large}}) != nil {
			break
		}
		kept = append(kept, large.Key)
	}
	must(t, s.Commit(ctx, removal))
	testbed.Eventually(t, "the store to have room", func() bool { return s.Full() == nil })
	must(t, s.Close())
	records, err := open(t, path).Scan(ctx, 0, store.Range{Limit: 1000})
	if must(t, err); len(records) != len(kept) {
		t.Errorf("the store has %d records, want %d", len(records), len(kept))
	}
}

func TestACommitRightAfterTheFileHasGrownIsNotRefusedOnADiskWithRoom(t *testing.T) {
	s := open(t, newPath(t))
	for _, size := range []int{900, 0} {
		wide := store.Commit{ID: store.NewVersion()}
		for i := range uint64(20_000) {
			wide.Writes = append(wide.Writes, store.Write{Key: store.Number(i), Value: make([]byte, size)})
		}
		must(t, s.Commit(t.Context(), wide))
	}
}
