package sendqueue

import "golang.org/x/sys/unix"

func limit(fd uintptr, bytes int) {
	// A kernel without the option only queues more, which is no reason to fail.
	_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, bytes)
}
