// Package sendqueue limits how much the kernel queues for a peer that is slow to read. Without a limit that is
// megabytes for each connection. Data that is in flight is not limited, so a fast link stays full.
package sendqueue

import "syscall"

// Limit keeps a socket's unsent data near a number of bytes. It works only on Linux.
func Limit(socket syscall.RawConn, bytes int) error {
	return socket.Control(func(fd uintptr) { limit(fd, bytes) })
}
