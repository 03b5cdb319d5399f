//go:build unix

package process

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"slices"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// startGate holds a program back until a line arrives on descriptor 3. If the agent
// dies first, the pipe closes and the program never runs.
const startGate = `read -r _ <&3 || exit 125; exec 3<&-; exec "$@"`

// Run runs a program to its end, and returns its exit code, which is 128+N after signal N.
//
// If ctx ends first, the whole group gets SIGTERM and later SIGKILL. The error is a *StoppedError if that ended the
// program. A program that ends by itself all the same has no error, whatever its exit code. If the program never
// ran, the exit code is 0 and there is an error. What a finished program left in the background goes on running,
// and its later output is discarded.
func Run(ctx context.Context, p Program) (exitCode int, err error) {
	if err := ctx.Err(); err != nil {
		return 0, err
	}
	if err := CheckScript(p.Argv[0], p.Dir); err != nil {
		return 0, err
	}
	cmd := exec.Command("/bin/sh", append([]string{"-c", startGate, "sh"}, p.Argv...)...)
	cmd.Dir = p.Dir
	cmd.Env = append(BaseEnv(), p.Env...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	if u := p.User; u != nil && int(u.UID) != os.Geteuid() {
		if os.Geteuid() != 0 {
			return 0, fault.Field("user", "the agent does not run as root, so it cannot run a command as %q", u.Name)
		}
		cmd.SysProcAttr.Credential = &syscall.Credential{Uid: u.UID, Gid: u.GID, Groups: u.Groups}
	}
	ours, err := startWithPipes(cmd)
	if errors.Is(err, os.ErrPermission) && p.User != nil {
		return 0, fault.New(fault.ExecutionFailed,
			"start %s in %q: %w; check that the user %q may enter that folder", p.Argv[0], p.Dir, err, p.User.Name)
	}
	if err != nil {
		return 0, fault.New(fault.ExecutionFailed, "start %s in %q: %w", p.Argv[0], p.Dir, err)
	}
	defer closeAll(ours)
	stdin, stdout, stderr, release := ours[0], ours[1], ours[2], ours[3]

	if p.Track != nil {
		err = p.Track(cmd.Process.Pid)
	}
	if err != nil || ctx.Err() != nil {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
		return 0, errors.Join(err, ctx.Err())
	}
	_, _ = release.WriteString("\n") // If the child is gone already, Wait says how.

	var copiers sync.WaitGroup
	copiers.Go(func() {
		_, _ = stdin.WriteString(p.Stdin) // A program need not read it.
		_ = stdin.Close()
	})
	copiers.Go(func() { copyOutput(stdout, p.Stdout) })
	copiers.Go(func() { copyOutput(stderr, p.Stderr) })
	ended := make(chan struct{})
	keep := context.AfterFunc(ctx, func() {
		defer close(ended)
		endGroup(cmd.Process.Pid, p.Strays)
	})
	waitErr := cmd.Wait()
	signalled := !keep()
	if signalled {
		<-ended
	}
	for _, f := range ours {
		_ = f.SetDeadline(time.Now().Add(OutputLinger))
	}
	copiers.Wait()
	if cmd.ProcessState == nil {
		return 0, fault.New(fault.ExecutionFailed, "wait for %s: %w", p.Argv[0], waitErr)
	}
	exitCode = cmd.ProcessState.ExitCode()
	if status, ok := cmd.ProcessState.Sys().(syscall.WaitStatus); ok && status.Signaled() {
		exitCode = 128 + int(status.Signal())
	}
	// A shell or a runtime that cleans up after SIGTERM also exits with 128+N, to say that it did not finish.
	if signal := syscall.Signal(exitCode - 128); signalled && (signal == syscall.SIGTERM || signal == syscall.SIGKILL) {
		return exitCode, &StoppedError{Signal: unix.SignalName(signal), cause: ctx.Err()}
	}
	return exitCode, nil
}

// startWithPipes starts cmd, and returns our ends of its descriptors 0 to 3.
func startWithPipes(cmd *exec.Cmd) (ours []*os.File, err error) {
	var theirs []*os.File
	defer func() {
		closeAll(theirs)
		if err != nil {
			closeAll(ours)
		}
	}()
	for _, childWrites := range []bool{false, true, true, false} {
		their, our, err := os.Pipe()
		if err != nil {
			return ours, err
		}
		if childWrites {
			their, our = our, their
		}
		ours, theirs = append(ours, our), append(theirs, their)
		if user := cmd.SysProcAttr.Credential; user != nil {
			// So that the user can open /dev/stderr. Not every system allows it.
			_ = their.Chown(int(user.Uid), int(user.Gid))
		}
	}
	cmd.Stdin, cmd.Stdout, cmd.Stderr = theirs[0], theirs[1], theirs[2]
	cmd.ExtraFiles = theirs[3:]
	return ours, cmd.Start()
}

func closeAll(files []*os.File) {
	for _, f := range files {
		_ = f.Close()
	}
}

func endGroup(pgid int, strays func() []Info) {
	if strays == nil {
		strays = func() []Info { return nil }
	}
	// send signals the group and the processes outside it, and reports whether there was any.
	send := func(signal syscall.Signal) bool {
		found := syscall.Kill(-pgid, signal) == nil
		for _, p := range strays() {
			if p.Group != pgid && syscall.Kill(p.PID, signal) == nil {
				found = true
			}
		}
		return found
	}
	gone := func() (bool, error) { return len(strays()) == 0 && groupGone(pgid), nil }
	send(syscall.SIGTERM)
	send(syscall.SIGCONT)
	_, _ = Await(context.Background(), KillGrace, gone)
	// SIGKILL is sent even if all seem gone, and then repeated, because a listing can miss a child that is forked
	// during it.
	_, _ = Await(context.Background(), KillGrace, func() (bool, error) {
		if !send(syscall.SIGKILL) {
			return true, nil
		}
		return gone()
	})
}

func groupGone(pgid int) bool {
	if errors.Is(syscall.Kill(-pgid, 0), syscall.ESRCH) {
		return true
	}
	// Where nobody reaps orphans, a group of only zombies still exists.
	all := List()
	return len(all) > 0 && !slices.ContainsFunc(all, func(p Info) bool { return p.Group == pgid })
}

// Signal sends a signal, named as in SIGHUP, to one process.
func Signal(pid int, name string) error { return syscall.Kill(pid, unix.SignalNum(name)) }

// Detach starts a server that outlives the job and the agent, whether or not it
// puts itself in the background. The channel gives the exit code of the process
// that was started, which for some servers comes only when they stop.
func Detach(argv []string, output *os.File) (<-chan int, error) {
	if err := CheckScript(argv[0], "/"); err != nil {
		return nil, err
	}
	cmd := exec.Command("/bin/sh", append([]string{"-c", `exec "$@"`, "sh"}, argv...)...)
	cmd.Dir = "/"
	cmd.Env = BaseEnv()
	cmd.Stdout, cmd.Stderr = output, output
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	if err := cmd.Start(); err != nil {
		return nil, fault.New(fault.ExecutionFailed, "start %s: %w", argv[0], err)
	}
	exited := make(chan int, 1)
	go func() { // It lives as long as the child, to reap it.
		_ = cmd.Wait()
		exited <- cmd.ProcessState.ExitCode()
	}()
	return exited, nil
}
