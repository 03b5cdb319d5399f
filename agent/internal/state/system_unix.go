//go:build unix

package state

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

func tryLock(file *os.File) (taken bool, err error) {
	err = unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB)
	if errors.Is(err, unix.EWOULDBLOCK) {
		return true, nil
	}
	return false, err
}

// unlockFile releases the lock at once. Closing the file would not, while a forked child has it open.
func unlockFile(file *os.File) { _ = unix.Flock(int(file.Fd()), unix.LOCK_UN) }

func syncFolder(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

// FreeSpace returns how many bytes this user may still write in an existing folder. It fails if the folder is not
// writable. It writes nothing.
func FreeSpace(path string) (uint64, error) {
	var fs unix.Statfs_t
	if err := errors.Join(unix.Access(path, unix.W_OK), unix.Statfs(path, &fs)); err != nil {
		return 0, err
	}
	return fs.Bavail * uint64(fs.Bsize), nil
}
