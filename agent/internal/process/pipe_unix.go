//go:build unix

package process

import (
	"errors"
	"io"
	"os"
	"os/exec"
	"syscall"
)

// copyOutput copies a pipe until it ends or its deadline passes.
func copyOutput(pipe *os.File, to io.Writer) {
	if to == nil {
		to = io.Discard
	}
	buffer := make([]byte, 32<<10)
	for {
		n, err := pipe.Read(buffer)
		if n > 0 {
			_, _ = to.Write(buffer[:n])
		}
		if errors.Is(err, os.ErrDeadlineExceeded) {
			break
		} else if err != nil {
			return
		}
	}
	if ended := copyWaiting(pipe, to, buffer); !ended {
		discardRest(pipe)
	}
}

// copyWaiting takes what is in a pipe now, so that a slow agent loses nothing that the program wrote. It reports
// whether the pipe has ended.
func copyWaiting(pipe *os.File, to io.Writer, buffer []byte) (ended bool) {
	raw, err := pipe.SyscallConn()
	if err != nil {
		return true
	}
	_ = raw.Control(func(fd uintptr) {
		const largestPipe = 1 << 20
		for left := largestPipe; left > 0; {
			n, err := syscall.Read(int(fd), buffer)
			if n <= 0 {
				ended = err == nil
				return
			}
			_, _ = to.Write(buffer[:n])
			left -= n
		}
	})
	return ended
}

// discardRest leaves a reader on a pipe that a daemon still holds. Without one, the daemon's next write would end it
// with SIGPIPE. The reader is a process, so that it outlives this one. It ends when the pipe does.
func discardRest(pipe *os.File) {
	cmd := exec.Command("/bin/sh", "-c", "exec cat")
	cmd.Stdin = pipe
	cmd.Dir = "/"
	cmd.Env = BaseEnv()
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	if cmd.Start() == nil {
		go func() { _ = cmd.Wait() }() // It lives as long as the child, to reap it.
	}
}
