package testhost

import (
	"fmt"
	"net"
	"os"
	"runtime"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/yakgate/yakgate/test/testbed"
)

// newNetwork makes a network namespace that lasts until the test ends, and returns a path that names it.
func newNetwork(t testing.TB) string {
	t.Helper()
	var namespace *os.File
	err := onOwnThread(func() (err error) {
		if err := unix.Unshare(unix.CLONE_NEWNET); err != nil {
			return err
		}
		if err := raiseLoopback(); err != nil {
			return err
		}
		namespace, err = os.Open("/proc/thread-self/ns/net")
		return err
	})
	if err != nil {
		t.Fatalf("a test host needs root, to make a network namespace: %v", err)
	}
	t.Cleanup(func() { _ = namespace.Close() })
	return fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), namespace.Fd())
}

// raiseLoopback turns on the loopback interface of the thread's namespace, in which it starts out off.
func raiseLoopback() error {
	socket, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer func() { _ = unix.Close(socket) }()
	request, err := unix.NewIfreq("lo")
	if err != nil {
		return err
	}
	request.SetUint16(unix.IFF_UP | unix.IFF_LOOPBACK)
	return unix.IoctlIfreq(socket, unix.SIOCSIFFLAGS, request)
}

// onOwnThread calls fn on a thread that then ends, so that no other goroutine runs in a namespace that fn entered.
func onOwnThread(fn func() error) error {
	done := make(chan error)
	go func() {
		runtime.LockOSThread()
		done <- fn()
	}()
	return <-done
}

// Expose makes a loopback address of the test's own machine reachable in the host, at the same address.
func (h *Host) Expose(addr string) *testbed.TCPProxy {
	h.t.Helper()
	namespace, err := os.Open(h.network)
	h.check(err)
	defer namespace.Close()
	var listener net.Listener
	h.check(onOwnThread(func() (err error) {
		if err := unix.Setns(int(namespace.Fd()), unix.CLONE_NEWNET); err != nil {
			return err
		}
		listener, err = new(net.ListenConfig).Listen(h.t.Context(), "tcp", addr)
		return err
	}))
	proxy, stop := testbed.ServeProxy(listener, addr)
	h.t.Cleanup(stop)
	return proxy
}
