package systemd

import "golang.org/x/sys/unix"

// forbidCoreDumps applies to this process alone. Unlike a resource limit, it does not pass to the programs that
// the process starts.
func forbidCoreDumps() error { return unix.Prctl(unix.PR_SET_DUMPABLE, 0, 0, 0, 0) }
