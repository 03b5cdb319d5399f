package diskspace

import (
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"testing"
)

func TestAReserveIsGivenUpInPartsOnlyForAFullDiskAndIsRefilled(t *testing.T) {
	path := filepath.Join(t.TempDir(), "reserve")
	r := NewReserve(path)
	size := func() int64 {
		info, err := os.Stat(path)
		if err != nil {
			t.Fatal(err)
		}
		return info.Size()
	}
	if err := r.Refill(); err != nil || size() == 0 {
		t.Fatalf("the reserve has %d bytes: %v", size(), err)
	}
	whole := size()
	for _, c := range []struct {
		failure      error
		times        int
		wantErr      bool
		wantReleased int64
	}{
		{fs.ErrPermission, 1, true, 0},
		{syscall.ENOSPC, 2, false, 2 * (whole / releaseSteps)},
		{syscall.ENOSPC, 100, true, whole},
	} {
		err := r.Do(func() error {
			if c.times == 0 {
				return nil
			}
			c.times--
			return c.failure
		})
		if released := whole - size(); (err != nil) != c.wantErr || released != c.wantReleased {
			t.Errorf("after %v, got %v with %d bytes released, want %d", c.failure, err, released, c.wantReleased)
		}
		if err := r.Refill(); err != nil || size() != whole {
			t.Fatalf("the refilled reserve has %d of %d bytes: %v", size(), whole, err)
		}
	}
}
