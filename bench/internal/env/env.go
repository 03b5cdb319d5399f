// Package env is the environment of one experiment: its processes, ports and files. Each process listens on
// loopback, keeps its files in the environment's folder, and ends when the environment is closed.
package env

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

	"github.com/yakgate/yakgate/internal/base/backoff"
)

// Timeout bounds each wait for something that should happen quickly.
const Timeout = 3 * time.Minute

// RoleVariable tells a child copy of the benchmark's program what to run as: a load generator or a relay.
const RoleVariable = "YAKBENCH_ROLE"

// Env is one environment. It is safe for concurrent use.
type Env struct {
	dir string

	mu      sync.Mutex // guards what follows
	folders int
	closers []func()
}

// New makes an environment with a folder under parent. The benchmark thus measures the disk of parent.
func New(parent string) (*Env, error) {
	dir, err := os.MkdirTemp(parent, "yakgate-bench-")
	return &Env{dir: dir}, err
}

// Folder returns a new empty folder.
func (e *Env) Folder(name string) (string, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.folders++
	dir := filepath.Join(e.dir, fmt.Sprintf("%s-%d", name, e.folders))
	return dir, os.Mkdir(dir, 0o700)
}

// Defer registers f to be called by Close.
func (e *Env) Defer(f func()) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.closers = append(e.closers, f)
}

// Close ends every process and removes every file.
func (e *Env) Close() error {
	for _, closer := range slices.Backward(e.closers) {
		closer()
	}
	return os.RemoveAll(e.dir)
}

// Command is exec.CommandContext without the environment variables that would change a program's defaults.
func Command(ctx context.Context, path string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, path, args...)
	cmd.Env = slices.DeleteFunc(os.Environ(), func(pair string) bool {
		name, _, _ := strings.Cut(strings.ToUpper(pair), "=")
		return strings.HasPrefix(name, "YAK") || strings.HasPrefix(name, "OTEL_") || strings.HasSuffix(name, "_PROXY") ||
			name == "GOGC" || name == "GOMEMLIMIT"
	})
	return cmd
}

// Self returns a command that runs this program in another role.
func Self(ctx context.Context, role string, args ...string) (*exec.Cmd, error) {
	path, err := os.Executable()
	cmd := Command(ctx, path, args...)
	cmd.Env = append(cmd.Env, RoleVariable+"="+role)
	return cmd, err
}

// Addr returns a free address that is reserved until the environment is closed. The port is below the range of
// outgoing connections, so a server that restarts finds it free. The reservation is a listener on the port 10,000
// higher, which other environments and the project's tests also respect.
func (e *Env) Addr(ctx context.Context) (string, error) {
	const lowest, count = 12_000, 10_000
	listen := func(port int) (net.Listener, error) {
		return new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:"+strconv.Itoa(port))
	}
	for range 1000 {
		port := lowest + rand.N(count)
		reservation, err := listen(port + count)
		if err != nil {
			continue
		}
		e.Defer(func() { _ = reservation.Close() })
		if probe, err := listen(port); err == nil {
			return probe.Addr().String(), probe.Close()
		}
	}
	return "", errors.New("found no free port on loopback")
}

// Await waits until a condition holds or returns an error. After Timeout it fails with "gave up waiting for" and
// what.
func Await(ctx context.Context, what string, holds func() (bool, error)) error {
	ctx, cancel := context.WithTimeoutCause(ctx, Timeout, errors.New("gave up waiting for "+what))
	defer cancel()
	poll := backoff.Policy{First: time.Millisecond, Max: 100 * time.Millisecond}
	for attempt := 1; ; attempt++ {
		if ok, err := holds(); ok || err != nil {
			return err
		}
		if poll.Wait(ctx, attempt) != nil {
			return context.Cause(ctx)
		}
	}
}
