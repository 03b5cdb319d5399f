//go:build !linux

package link

import "syscall"

// limitUnsent leaves the socket as it is on this system.
func limitUnsent(_, _ string, _ syscall.RawConn) error { return nil }
