package webproc

import (
	"math"

	"golang.org/x/sys/unix"
)

// FileLimit returns how many files the process may have open, or 0 if that is not known.
func (p Process) FileLimit() int {
	var limit unix.Rlimit
	if p == 0 || unix.Prlimit(int(p), unix.RLIMIT_NOFILE, nil, &limit) != nil {
		return 0
	}
	return int(min(limit.Cur, math.MaxInt32))
}

// RaiseFileLimit raises the limit of the running process to want, or as near to it as the agent may. Workers that
// the process starts afterwards inherit the limit.
func (p Process) RaiseFileLimit(want int) {
	var old unix.Rlimit
	if p == 0 || unix.Prlimit(int(p), unix.RLIMIT_NOFILE, nil, &old) != nil || old.Cur >= uint64(want) {
		return
	}
	if unix.Prlimit(int(p), unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: uint64(want), Max: max(old.Max, uint64(want))}, nil) != nil {
		// In most containers not even root may raise the hard limit.
		_ = unix.Prlimit(int(p), unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: old.Max, Max: old.Max}, nil)
	}
}
