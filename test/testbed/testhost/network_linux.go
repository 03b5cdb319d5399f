package testhost

import (
	"context"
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

// inNetwork calls fn in the host's network namespace. A socket that fn makes stays in that namespace.
func (h *Host) inNetwork(fn func() error) error {
	namespace, err := os.Open(h.network)
	if err != nil {
		return err
	}
	defer namespace.Close()
	return onOwnThread(func() error {
		if err := unix.Setns(int(namespace.Fd()), unix.CLONE_NEWNET); err != nil {
			return err
		}
		return fn()
	})
}

// Listen listens on an address of the host, so that the test can be a server there.
func (h *Host) Listen(addr string) net.Listener {
	h.t.Helper()
	var listener net.Listener
	h.check(h.inNetwork(func() (err error) {
		listener, err = new(net.ListenConfig).Listen(h.t.Context(), "tcp", addr)
		return err
	}))
	h.t.Cleanup(func() { _ = listener.Close() })
	return listener
}

// Dial connects to an address of the host. Any name in addr stands for 127.0.0.1, so that an HTTP client
// can ask for a site by its name.
func (h *Host) Dial(ctx context.Context, network, addr string) (conn net.Conn, err error) {
	name, port, err := net.SplitHostPort(addr)
	if err != nil {
		return nil, err
	}
	if net.ParseIP(name) == nil {
		addr = net.JoinHostPort("127.0.0.1", port)
	}
	// For one IP address, the dialer makes its socket on the calling thread.
	err = h.inNetwork(func() (err error) {
		conn, err = new(net.Dialer).DialContext(ctx, network, addr)
		return err
	})
	return conn, err
}

// Expose makes a loopback address of the test's own machine reachable in the host, at the same address.
func (h *Host) Expose(addr string) *testbed.TCPProxy {
	h.t.Helper()
	proxy, stop := testbed.ServeProxy(h.Listen(addr), addr)
	h.t.Cleanup(stop)
	return proxy
}

// Publish makes an address of the host reachable on the test's own machine, at the address that it returns.
func (h *Host) Publish(addr string) string {
	h.t.Helper()
	listener, err := new(net.ListenConfig).Listen(h.t.Context(), "tcp", testbed.FreeAddr(h.t))
	h.check(err)
	proxy, stop := testbed.ServeProxyWith(h.Dial, listener, addr)
	h.t.Cleanup(stop)
	return proxy.Addr
}
