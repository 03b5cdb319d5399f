package experiment

import (
	"os"
	"syscall"
)

// syncData is the call that bbolt makes.
func syncData(f *os.File) error { return syscall.Fdatasync(int(f.Fd())) }
