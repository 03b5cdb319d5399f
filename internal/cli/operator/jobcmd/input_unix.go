//go:build unix

package jobcmd

import (
	"os"

	"golang.org/x/sys/unix"
)

func pipeHasData(pipe *os.File) bool {
	polled := []unix.PollFd{{Fd: int32(pipe.Fd()), Events: unix.POLLIN}}
	_, err := unix.Poll(polled, 0)
	return err == nil && polled[0].Revents&unix.POLLIN != 0
}
