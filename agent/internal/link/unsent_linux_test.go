package link

import (
	"net"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/yakgate/yakgate/test/testbed/expect"
)

func TestTheKernelQueuesLittleForAGatewayThatIsSlowToRead(t *testing.T) {
	listener := expect.Must(net.Listen("tcp", "127.0.0.1:0"))
	defer listener.Close()
	d := &Dialer{Proxy: ProxyFrom(func(string) string { return "" })}
	conn := expect.Must(d.DialTCP(t.Context(), listener.Addr().String()))
	defer conn.Close()
	expect.OK(conn.SetWriteDeadline(time.Now().Add(200 * time.Millisecond)))
	_, _ = conn.Write(make([]byte, 16<<20)) // it fills the buffers, and times out

	var unsent int
	var err error
	socket := expect.Must(conn.(*net.TCPConn).SyscallConn())
	expect.OK(socket.Control(func(fd uintptr) { unsent, err = unix.IoctlGetInt(int(fd), unix.SIOCOUTQNSD) }))
	if err != nil {
		t.Skip("this kernel does not tell how much is unsent:", err)
	}
	const segmentBytes = 64 << 10 // The kernel fills the segment that it has begun.
	if unsent > UnsentBytes+2*segmentBytes {
		t.Errorf("the kernel holds %d unsent bytes", unsent)
	}
}
