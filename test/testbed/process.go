//go:build unix

package testbed

import (
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"sync"
	"syscall"
	"testing"
	"time"
)

// shownLogBytes is how much of a process's output a failed test prints.
const shownLogBytes = 8 << 10

// Process is a program that runs in a process group of its own. It is killed
// when its test ends, or when the test binary dies.
type Process struct {
	t        testing.TB
	template *exec.Cmd
	logPath  string

	mu  sync.Mutex
	run *run
}

// run is a Process from one start until its exit.
type run struct {
	cmd    *exec.Cmd
	exited chan struct{}
}

// Start runs a program.
func Start(t testing.TB, path string, args ...string) *Process {
	t.Helper()
	return StartCmd(t, exec.CommandContext(t.Context(), path, args...))
}

// StartCmd runs a program with the Path, Args, Env, Dir and SysProcAttr of cmd.
func StartCmd(t testing.TB, cmd *exec.Cmd) *Process {
	t.Helper()
	p := &Process{t: t, template: cmd, logPath: filepath.Join(t.TempDir(), "output")}
	p.start()
	t.Cleanup(func() {
		p.Kill()
		if t.Failed() {
			log := p.Log()
			t.Logf("output of %s:\n%s", cmd, log[max(0, len(log)-shownLogBytes):])
		}
	})
	return p
}

func (p *Process) start() {
	p.t.Helper()
	log, err := os.OpenFile(p.logPath, os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o600)
	if err != nil {
		p.t.Fatal(err)
	}
	defer log.Close()
	var attr syscall.SysProcAttr
	if p.template.SysProcAttr != nil {
		attr = *p.template.SysProcAttr
	}
	attr.Setpgid = true
	dieWithParent(&attr)
	r := &run{exited: make(chan struct{}), cmd: &exec.Cmd{
		Path: p.template.Path, Args: p.template.Args, Env: p.template.Env, Dir: p.template.Dir,
		Stdout: log, Stderr: log, SysProcAttr: &attr,
	}}
	started := make(chan error)
	go func() {
		// Linux kills the child when the thread that started it ends, so keep the thread until the child exits.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		defer close(r.exited)
		err := r.cmd.Start()
		started <- err
		if err == nil {
			_ = r.cmd.Wait()
			_ = syscall.Kill(-r.cmd.Process.Pid, syscall.SIGKILL)
		}
	}()
	if err := <-started; err != nil {
		p.t.Fatalf("cannot start %s: %v", p.template, err)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.run = r
}

func (p *Process) current() *run {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.run
}

// Pid is the ID of the process, and of its group.
func (p *Process) Pid() int { return p.current().cmd.Process.Pid }

// Running reports whether the process is alive. A paused process counts as alive.
func (p *Process) Running() bool {
	select {
	case <-p.current().exited:
		return false
	default:
		return true
	}
}

// Log is all that the process has printed, across restarts.
func (p *Process) Log() string {
	log, _ := os.ReadFile(p.logPath)
	return string(log)
}

// Signal signals the process, and not its children.
func (p *Process) Signal(sig syscall.Signal) { _ = p.current().cmd.Process.Signal(sig) }

func (p *Process) signalGroup(sig syscall.Signal) {
	if p.Running() {
		_ = syscall.Kill(-p.Pid(), sig)
	}
}

// Wait waits for the process to end, and returns its exit code: -1 after a signal.
func (p *Process) Wait() int {
	p.t.Helper()
	r := p.current()
	select {
	case <-r.exited:
	case <-time.After(Timeout):
		p.t.Fatalf("gave up waiting for %s to end", p.template)
	}
	return r.cmd.ProcessState.ExitCode()
}

// Stop sends SIGTERM, and returns the exit code.
func (p *Process) Stop() int {
	p.t.Helper()
	p.Signal(syscall.SIGTERM)
	return p.Wait()
}

// Kill ends the whole group as a crash would, and waits for the process.
func (p *Process) Kill() {
	p.signalGroup(syscall.SIGKILL)
	<-p.current().exited
}

// Pause freezes the whole group. Its connections stay open.
func (p *Process) Pause() { p.signalGroup(syscall.SIGSTOP) }

// Resume undoes Pause.
func (p *Process) Resume() { p.signalGroup(syscall.SIGCONT) }

// Restart kills the process if it runs, and starts it again as before.
func (p *Process) Restart() {
	p.t.Helper()
	p.Kill()
	p.start()
}

// AwaitPort waits until addr takes TCP connections, and fails if the process ends first.
func (p *Process) AwaitPort(addr string) {
	p.t.Helper()
	p.Await("a listener on "+addr, func() bool {
		conn, err := (&net.Dialer{Timeout: time.Second}).DialContext(p.t.Context(), "tcp", addr)
		return err == nil && conn.Close() == nil
	})
}

// Await is Eventually, but fails as soon as the process ends.
func (p *Process) Await(what string, cond func() bool) {
	p.t.Helper()
	Eventually(p.t, what, func() bool {
		running := p.Running()
		if cond() {
			return true
		}
		if !running {
			p.t.Fatalf("%s ended during the wait for %s", p.template, what)
		}
		return false
	})
}
