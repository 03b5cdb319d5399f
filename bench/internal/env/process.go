package env

import (
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"time"

	"github.com/shirou/gopsutil/v4/process"
)

// Process is a running program.
type Process struct {
	name    string
	cmd     *exec.Cmd
	logPath string
	exited  chan struct{}
}

// Start runs a command. Its output goes to a log file, which WithLog quotes.
func (e *Env) Start(name string, cmd *exec.Cmd) (*Process, error) {
	dir, err := e.Folder("log")
	if err != nil {
		return nil, err
	}
	p := &Process{name: name, cmd: cmd, logPath: filepath.Join(dir, name), exited: make(chan struct{})}
	log, err := os.Create(p.logPath)
	if err != nil {
		return nil, err
	}
	defer log.Close()
	cmd.Stdout, cmd.Stderr = log, log
	cmd.SysProcAttr = dieWithParent()
	if err := cmd.Start(); err != nil {
		return nil, fmt.Errorf("starting %s: %w", name, err)
	}
	go func() {
		defer close(p.exited)
		_ = cmd.Wait() // the log explains a failure better than the exit status
	}()
	e.Defer(p.Kill)
	return p, nil
}

// Kill ends the process as a crash would, and waits for that.
func (p *Process) Kill() {
	_ = p.cmd.Process.Kill() // the process may have ended already
	<-p.exited
}

// Stop asks the process to end, and waits for that.
func (p *Process) Stop() {
	p.Signal(syscall.SIGTERM)
	defer time.AfterFunc(Timeout, p.Kill).Stop()
	<-p.exited
}

// Signal signals the process, unless it has ended.
func (p *Process) Signal(s syscall.Signal) { _ = p.cmd.Process.Signal(s) }

// WithLog adds the end of the process's log to an error. It returns nil for nil.
func (p *Process) WithLog(err error) error {
	if err == nil {
		return nil
	}
	const shownBytes = 2000
	log, _ := os.ReadFile(p.logPath)
	return fmt.Errorf("%w\nthe log of %s ends:\n%s", err, p.name, log[max(0, len(log)-shownBytes):])
}

// Await waits until a condition holds, and fails if the process ends first.
func (p *Process) Await(ctx context.Context, what string, holds func() bool) error {
	return p.WithLog(Await(ctx, what, func() (bool, error) {
		select {
		case <-p.exited:
			return false, fmt.Errorf("%s ended during the wait for %s", p.name, what)
		default:
			return holds(), nil
		}
	}))
}

// AwaitPort waits until an address takes connections.
func (p *Process) AwaitPort(ctx context.Context, addr string) error {
	return p.Await(ctx, "a listener on "+addr, func() bool {
		conn, err := new(net.Dialer).DialContext(ctx, "tcp", addr)
		return err == nil && conn.Close() == nil
	})
}

// Usage is the resources that a process has used.
type Usage struct {
	// CPU is user and system time since its start.
	CPU time.Duration
	// Resident is its current memory in bytes, including the files that it has mapped.
	Resident float64
}

// PrivateMemory returns the resident bytes that only this process uses. It leaves out the pages
// of mapped files, such as the binary, which the kernel shares and can drop at any time.
func (p *Process) PrivateMemory() (float64, error) {
	statm, err := os.ReadFile(fmt.Sprintf("/proc/%d/statm", p.cmd.Process.Pid))
	var size, resident, shared int
	if err == nil {
		_, err = fmt.Sscan(string(statm), &size, &resident, &shared)
	}
	return float64((resident - shared) * os.Getpagesize()), p.WithLog(err)
}

// Usage asks the system about the process.
func (p *Process) Usage() (Usage, error) {
	stat := &process.Process{Pid: int32(p.cmd.Process.Pid)}
	times, err := stat.Times()
	if err != nil {
		return Usage{}, p.WithLog(err)
	}
	memory, err := stat.MemoryInfo()
	if err != nil {
		return Usage{}, p.WithLog(err)
	}
	return Usage{time.Duration((times.User + times.System) * float64(time.Second)), float64(memory.RSS)}, nil
}
