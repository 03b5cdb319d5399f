// Package testbed starts real servers for tests, and breaks them on purpose.
// Everything listens on loopback, has a folder of its own, and ends with its test.
package testbed

import (
	"context"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/yakgate/yakgate/internal/base/backoff"
)

// Timeout is how long a test waits for something that should happen at once. It
// is long because the machine may be busy.
const Timeout = 60 * time.Second

// Eventually waits until cond holds. After Timeout it fails the test with "gave up waiting for" and what.
func Eventually(t testing.TB, what string, cond func() bool) {
	t.Helper()
	within(t, Timeout, what, cond)
}

func within(t testing.TB, timeout time.Duration, what string, cond func() bool) {
	t.Helper()
	deadline := time.Now().Add(timeout)
	poll := backoff.Policy{First: time.Millisecond, Max: 50 * time.Millisecond}
	for attempt := 1; !cond(); attempt++ {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
		time.Sleep(poll.Delay(attempt))
	}
}

// FreePort returns a TCP port that is reserved until the test ends, even while nothing listens on it.
//
// The port is below the range that the system uses for outgoing connections. The reservation is a listener on the
// port 10,000 higher, which every test process takes before it uses a port.
func FreePort(t testing.TB) int {
	t.Helper()
	const lowest, count = 12_000, 10_000
	var err error
	for range 1000 {
		port := lowest + rand.N(count)
		var reservation net.Listener
		reservation, err = listen(loopback(port + count))
		if err != nil {
			continue
		}
		err = probe(port)
		if err != nil {
			_ = reservation.Close()
			continue
		}
		t.Cleanup(func() { _ = reservation.Close() })
		return port
	}
	t.Fatalf("found no free port: %v", err)
	return 0
}

// FreeAddr is FreePort as 127.0.0.1:port.
func FreeAddr(t testing.TB) string {
	t.Helper()
	return loopback(FreePort(t))
}

func probe(port int) error {
	if runtime.GOOS == "linux" {
		// A child that is forked during the probe would keep the port until it execs. On other systems, listening
		// takes this lock itself.
		syscall.ForkLock.RLock()
		defer syscall.ForkLock.RUnlock()
	}
	l, err := listen(loopback(port))
	if err != nil {
		return err
	}
	return l.Close()
}

func loopback(port int) string { return "127.0.0.1:" + strconv.Itoa(port) }

func listen(addr string) (net.Listener, error) {
	return new(net.ListenConfig).Listen(context.Background(), "tcp", addr)
}

// Root returns the module's folder.
func Root(t testing.TB) string {
	t.Helper()
	dir, err := listRoot()
	if err != nil {
		t.Fatalf("asking the go command for the module's folder: %v", err)
	}
	return strings.TrimSpace(string(dir))
}

var listRoot = sync.OnceValues(func() ([]byte, error) {
	return exec.Command("go", "list", "-m", "-f", "{{.Dir}}", "github.com/yakgate/yakgate").Output()
})

// ToolsDir is where `make test` installs what the system does not have.
func ToolsDir(t testing.TB) string {
	t.Helper()
	if dir := os.Getenv("YAKGATE_TOOLS"); dir != "" {
		return dir
	}
	cache, err := os.UserCacheDir()
	if err != nil {
		t.Fatalf("set YAKGATE_TOOLS: %v", err)
	}
	return filepath.Join(cache, "yakgate")
}

// Program returns the path of an installed program, and skips the test under
// -short. A name with a slash is relative to ToolsDir.
func Program(t testing.TB, name string) string {
	t.Helper()
	if testing.Short() {
		t.Skipf("needs %s", name)
	}
	candidates := []string{name, filepath.Join("/usr/sbin", name), filepath.Join(ToolsDir(t), "bin", name)}
	if filepath.Base(name) != name {
		candidates = []string{filepath.Join(ToolsDir(t), name)}
	}
	for _, candidate := range candidates {
		if path, err := exec.LookPath(candidate); err == nil {
			return path
		}
	}
	t.Fatalf("%s is not installed; run `make test`, which installs it, or pass -short", name)
	return ""
}
