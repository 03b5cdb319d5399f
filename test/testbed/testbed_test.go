//go:build unix

package testbed

import (
	"errors"
	"io"
	"net"
	"os"
	"strings"
	"testing"
	"time"
)

func TestFreePortIsReservedAndUsable(t *testing.T) {
	seen := map[string]bool{}
	for range 400 {
		addr := FreeAddr(t)
		l, err := listen(addr)
		if err != nil || seen[addr] {
			t.Fatalf("%s is taken: %v", addr, err)
		}
		seen[addr] = true
		_ = l.Close()
	}
}

func TestProcessRestartsAndReportsItsExit(t *testing.T) {
	p := Start(t, "/bin/sh", "-c", "trap 'exit 3' TERM; echo up; sleep 600 & wait")
	p.Await("the first start", func() bool { return p.Log() == "up\n" })
	p.Pause()
	p.Restart()
	p.Await("the second start", func() bool { return strings.Count(p.Log(), "up") == 2 })
	p.Pause()
	p.Resume()
	if code := p.Stop(); code != 3 || p.Running() {
		t.Errorf("exited with %d", code)
	}
}

func TestProxyFailsInEachWayAndHeals(t *testing.T) {
	target, err := listen(FreeAddr(t))
	if err != nil {
		t.Fatal(err)
	}
	defer target.Close()
	proxy := Proxy(t, target.Addr().String())
	var client, server net.Conn
	// passes sends a byte, and waits until it has either arrived or been dropped.
	passes := func(from, to net.Conn) (arrived bool) {
		before := proxy.Dropped()
		_, _ = from.Write([]byte{1})
		Eventually(t, "the byte's fate", func() bool {
			_ = to.SetReadDeadline(time.Now().Add(time.Millisecond))
			n, _ := to.Read(make([]byte, 1))
			arrived = n == 1
			return arrived || proxy.Dropped() > before
		})
		return arrived
	}
	connect := func() {
		near, dialErr := net.Dial("tcp", proxy.Addr)
		far, acceptErr := target.Accept()
		if err := errors.Join(dialErr, acceptErr); err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _, _ = near.Close(), far.Close() })
		if client, server = near, far; !passes(client, server) || !passes(server, client) {
			t.Fatal("a healthy proxy lost a byte")
		}
	}
	wantClosed := func() {
		_ = client.SetReadDeadline(time.Now().Add(Timeout))
		if _, err := io.ReadAll(client); errors.Is(err, os.ErrDeadlineExceeded) {
			t.Fatal("the connection is still open")
		}
	}
	connect()
	if proxy.DropReplies(); !passes(client, server) || passes(server, client) {
		t.Error("DropReplies must lose replies alone")
	}
	if proxy.Blackhole(); passes(client, server) || passes(server, client) {
		t.Error("Blackhole let a byte through")
	}
	proxy.Heal()
	wantClosed()
	connect()
	if proxy.Forget(); passes(client, server) {
		t.Error("a forgotten connection works")
	}
	connect()
	proxy.Cut()
	wantClosed()
}
