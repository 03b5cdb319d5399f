package link

import (
	"syscall"

	"golang.org/x/sys/unix"
)

// limitUnsent keeps a socket's unsent data near UnsentBytes. Data that is in flight is not limited, so
// a fast link stays full.
func limitUnsent(_, _ string, socket syscall.RawConn) error {
	return socket.Control(func(fd uintptr) {
		// A kernel without the option only queues more, which is no reason to stay disconnected.
		_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, UnsentBytes)
	})
}
