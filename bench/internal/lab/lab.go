// Package lab starts and watches the processes of one experiment. Each listens on
// loopback, keeps its files in the lab's folder, and ends when the lab is closed.
package lab

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"
)

// Timeout is how long any one thing may take that should be quick.
const Timeout = 3 * time.Minute

// RoleVariable tells a copy of the benchmark's own program which part it plays.
const RoleVariable = "YAKBENCH_ROLE"

// Lab is safe for concurrent use.
type Lab struct {
	dir string

	mu      sync.Mutex // guards what follows
	folders int
	closers []func()
}

// New makes a folder under parent, whose disk is then the one that is measured.
func New(parent string) (*Lab, error) {
	dir, err := os.MkdirTemp(parent, "yakgate-bench-")
	return &Lab{dir: dir}, err
}

// Folder returns a new empty folder.
func (l *Lab) Folder(name string) (string, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.folders++
	dir := filepath.Join(l.dir, fmt.Sprintf("%s-%d", name, l.folders))
	return dir, os.Mkdir(dir, 0o700)
}

// Defer has Close call f.
func (l *Lab) Defer(f func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.closers = append(l.closers, f)
}

// Close ends every process and removes every file.
func (l *Lab) Close() error {
	for _, closer := range slices.Backward(l.closers) {
		closer()
	}
	return os.RemoveAll(l.dir)
}

// Command leaves out whatever in the environment would change a program's defaults.
func Command(ctx context.Context, path string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, path, args...)
	cmd.Env = slices.DeleteFunc(os.Environ(), func(pair string) bool {
		name, _, _ := strings.Cut(strings.ToUpper(pair), "=")
		return strings.HasPrefix(name, "YAK") || strings.HasPrefix(name, "OTEL_") || strings.HasSuffix(name, "_PROXY") ||
			name == "GOGC" || name == "GOMEMLIMIT"
	})
	return cmd
}

// Self is this program in another role.
func Self(ctx context.Context, role string, args ...string) (*exec.Cmd, error) {
	path, err := os.Executable()
	cmd := Command(ctx, path, args...)
	cmd.Env = append(cmd.Env, RoleVariable+"="+role)
	return cmd, err
}

// Addr returns a free address that is the lab's until it is closed. The port is
// below those of outgoing connections, so a server that restarts finds it free.
// Holding its twin keeps other labs and the project's tests away from it.
func (l *Lab) Addr(ctx context.Context) (string, error) {
	const lowest, count = 12_000, 10_000
	listen := func(port int) (net.Listener, error) {
		return new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:"+strconv.Itoa(port))
	}
	for range 1000 {
		port := lowest + rand.N(count)
		twin, err := listen(port + count)
		if err != nil {
			continue
		}
		l.Defer(func() { _ = twin.Close() })
		if probe, err := listen(port); err == nil {
			return probe.Addr().String(), probe.Close()
		}
	}
	return "", errors.New("found no free port on loopback")
}

// Sleep waits, unless ctx ends.
func Sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-time.After(d):
		return nil
	}
}

// Await waits until a condition holds, or fails. The words complete "gave up waiting for".
func Await(ctx context.Context, what string, holds func() (bool, error)) error {
	ctx, cancel := context.WithTimeoutCause(ctx, Timeout, errors.New("gave up waiting for "+what))
	defer cancel()
	for pause := time.Millisecond; ; pause = min(2*pause, 100*time.Millisecond) {
		if ok, err := holds(); ok || err != nil {
			return err
		}
		if err := Sleep(ctx, pause); err != nil {
			return err
		}
	}
}
