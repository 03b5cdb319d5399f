//go:build unix

package keyring

import (
	"os"
	"path/filepath"
	"syscall"
)

// inheritOwner gives a new file to the owner of its folder, so that a rotation
// run with sudo does not lock the gateway out of its own keys.
func inheritOwner(f *os.File) error {
	dir, err := os.Stat(filepath.Dir(f.Name()))
	if err != nil {
		return err
	}
	owner, ok := dir.Sys().(*syscall.Stat_t)
	if !ok || os.Geteuid() != 0 || owner.Uid == 0 {
		return nil
	}
	return f.Chown(int(owner.Uid), int(owner.Gid))
}
