package supervisor

import (
	"encoding/gob"
	"errors"
	"net"
	"os"
	"os/exec"
	"sync/atomic"
	"syscall"

	"github.com/yakgate/yakgate/agent/internal/process"
)

const (
	// name is what process lists call a supervisor, so that `pkill yak-agent` does not reach one.
	name = "yak-supervisor"
	// childFlag is a supervisor's first argument. The second is the job's ID, for people who read a process list.
	childFlag = "--yakgate-supervise"
	// ownProgram is the running program, even after an update has replaced its file.
	ownProgram = "/proc/self/exe"
	// A supervisor's descriptors. It reads its Spec from standard input.
	listenerFD, folderFD = 3, 4
)

var available atomic.Bool

// Init lets this program start supervisors, which are the program itself. In a supervisor, Init never returns.
func Init() {
	if len(os.Args) == 3 && os.Args[1] == childFlag {
		os.Exit(runSupervisor())
	}
	_, err := os.Stat(ownProgram)
	available.Store(err == nil)
}

// Available reports whether this program has called Init, and can start itself again.
func Available() bool { return available.Load() }

// Start makes a job's folder, and starts a supervisor for it. After an error, the program has not run and never will.
func Start(dir string, spec Spec) (*Client, error) {
	if err := start(dir, spec); err != nil {
		return nil, errors.Join(err, os.RemoveAll(dir))
	}
	c := Attach(dir)
	c.lastEvent = spec.LastEvent
	return c, nil
}

func start(dir string, spec Spec) error {
	if err := errors.Join(os.RemoveAll(dir), os.MkdirAll(dir, 0o700)); err != nil {
		return err
	}
	folder, err := os.Open(dir)
	if err != nil {
		return err
	}
	defer folder.Close()
	// The supervisor inherits a socket that listens already. So at any moment, a refused connection proves that no
	// supervisor is running.
	listener, err := listen(folder)
	if err != nil {
		return err
	}
	defer listener.Close()

	cmd := exec.Command(ownProgram, childFlag, spec.JobID)
	cmd.Args[0] = name
	cmd.Env = append(process.BaseEnv(), underSystemd+"="+os.Getenv(underSystemd))
	cmd.ExtraFiles = []*os.File{listener, folder}
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	stdin, err := cmd.StdinPipe()
	if err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return err
	}
	// A supervisor that gets only a part of its Spec exits, and runs nothing.
	err = gob.NewEncoder(stdin).Encode(spec)
	_ = stdin.Close()
	go func() { _ = cmd.Wait() }() // It lives as long as the child, to reap it.
	return err
}

func listen(folder *os.File) (*os.File, error) {
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Net: "unix", Name: inFolder(folder, socketFile)})
	if err != nil {
		return nil, err
	}
	defer listener.Close()
	listener.SetUnlinkOnClose(false)
	return listener.File()
}
