package journal

import (
	bolt "go.etcd.io/bbolt"
	"golang.org/x/sys/unix"
)

// dropMappedPages takes the database's pages out of the process's resident memory. The mapping is of a file and is
// read-only, so a later read finds the same bytes. An open transaction keeps the mapping from moving.
func dropMappedPages(tx *bolt.Tx) {
	// A failure costs only memory.
	_, _, _ = unix.Syscall(unix.SYS_MADVISE, tx.DB().Info().Data, uintptr(tx.Size()), unix.MADV_DONTNEED)
}
