package boltstore

import (
	"math"
	"syscall"
)

// addressSpace is how many bytes of address space the process may use, as `ulimit -v` sets it.
func addressSpace() uint64 {
	var limit syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_AS, &limit) != nil {
		return math.MaxUint64
	}
	return limit.Cur
}
