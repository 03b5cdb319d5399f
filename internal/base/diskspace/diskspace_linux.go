package diskspace

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// Of returns the usage of the disk that holds a file.
func Of(file *os.File) Usage {
	var disk unix.Statfs_t
	if unix.Fstatfs(int(file.Fd()), &disk) != nil || disk.Blocks == 0 {
		return unknown
	}
	bytes := func(blocks uint64) int64 { return int64(min(blocks*uint64(disk.Bsize), uint64(unknown.Total))) }
	return Usage{Total: bytes(disk.Blocks), Free: bytes(disk.Bavail)}
}

// Allocated returns how much of the disk a file takes, which is 0 if that is not known.
func Allocated(file *os.File) int64 {
	const blockBytes = 512
	var stat unix.Stat_t
	if unix.Fstat(int(file.Fd()), &stat) != nil {
		return 0
	}
	return stat.Blocks * blockBytes
}

// Allocate makes the disk set room aside for a range of a file, which may lie past the file's end. The
// file's size and contents stay as they are. Allocate does nothing on a file system that cannot do this.
func Allocate(file *os.File, from, to int64) error {
	for {
		err := unix.Fallocate(int(file.Fd()), unix.FALLOC_FL_KEEP_SIZE, from, to-from)
		if errors.Is(err, errors.ErrUnsupported) {
			return nil
		}
		if !errors.Is(err, unix.EINTR) {
			return os.NewSyscallError("fallocate", err)
		}
	}
}
