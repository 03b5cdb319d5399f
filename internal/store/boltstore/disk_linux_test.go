package boltstore

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/test/testbed"
)

const childDir = "BOLTSTORE_TEST_DIR"

// child runs the current test again in a process of its own, with childDir set.
func child(t *testing.T, dir string, attr *syscall.SysProcAttr) *testbed.Process {
	if testing.Short() {
		t.Skip("starts a process")
	}
	cmd := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
	cmd.Env, cmd.SysProcAttr = append(os.Environ(), childDir+"="+dir), attr
	return testbed.StartCmd(t, cmd)
}

func TestFullOrReadOnlyDiskIsNamedAndPasses(t *testing.T) {
	dir := smallDisk(t, "2m")
	if dir == "" {
		return
	}
	path, ballast := filepath.Join(dir, "store.db"), filepath.Join(dir, "ballast")
	must(t, os.WriteFile(ballast, make([]byte, 2<<20-os.Getpagesize()), 0o600))
	_, err := Open(path)
	wantError(t, err, fault.Unavailable, "is full")

	must(t, os.Truncate(ballast, 1<<20))
	s := open(t, path)
	must(t, s.Commit(t.Context(), creation("small", 1)))
	large := creation("large", 500<<10)
	err = s.Commit(t.Context(), large)
	if wantError(t, err, fault.Unavailable, "the disk that holds "+path+" is full"); errors.Is(err, store.ErrUnknown) || head(t, s) != 1 {
		t.Fatalf("the refused commit gave %v, and left %d events", err, head(t, s))
	}
	must(t, os.Remove(ballast))
	must(t, s.Commit(t.Context(), large))
	if head(t, s) != 2 {
		t.Error("the commit was not applied once there was room")
	}
	must(t, s.Close())

	must(t, syscall.Mount("", dir, "", syscall.MS_REMOUNT|syscall.MS_RDONLY, ""))
	_, err = Open(path)
	wantError(t, err, fault.Unavailable, "read-only")
}

func TestKilledProcessLosesNoAcknowledgedCommit(t *testing.T) {
	if dir := os.Getenv(childDir); dir != "" {
		s := open(t, filepath.Join(dir, "store.db"))
		for i := 0; ; i++ {
			must(t, s.Commit(t.Context(), creation(strconv.Itoa(i), 100)))
			fmt.Println("acknowledged")
		}
	}
	dir := t.TempDir()
	writer := child(t, dir, nil)
	acknowledged := func() int { return strings.Count(writer.Log(), "acknowledged") }
	writer.Await("some commits", func() bool { return acknowledged() > 20 })
	writer.Kill()
	s := open(t, filepath.Join(dir, "store.db"))
	records, err := s.Scan(t.Context(), 0, store.Range{Limit: 1 << 30})
	if must(t, err); len(records) < acknowledged() || head(t, s) != uint64(len(records)) {
		t.Errorf("%d records and %d events are left of %d commits", len(records), head(t, s), acknowledged())
	}
}
