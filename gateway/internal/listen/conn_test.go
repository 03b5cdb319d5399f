package listen

import (
	"errors"
	"io"
	"net"
	"os"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// overLoopback returns both ends of a TCP connection.
func overLoopback(t *testing.T) (accepted *Conn, peer net.Conn) {
	listener := expect.Must(Bind(t.Context(), "--listen", "127.0.0.1:0"))
	defer listener.Close()
	peer = expect.Must(new(net.Dialer).DialContext(t.Context(), "tcp", listener.Addr().String()))
	accepted = newBudget(1024, io.Discard).Port(API).enter(expect.Must(listener.Accept()), time.Hour)
	t.Cleanup(func() { _ = errors.Join(accepted.Close(), peer.Close()) })
	return accepted, peer
}

func TestADroppedConnectionIsResetAndAClosedOneDeliversWhatItWasSent(t *testing.T) {
	for name, c := range map[string]struct {
		end  func(*Conn)
		want error
	}{
		"closed":    {func(c *Conn) { _ = c.Close() }, nil},
		"timed out": {func(c *Conn) { c.drop(dropTimeout) }, nil},
		"stalled":   {func(c *Conn) { c.drop(dropStalled) }, syscall.ECONNRESET},
		"evicted":   {(*Conn).Reclaim, syscall.ECONNRESET},
	} {
		conn, peer := overLoopback(t)
		expect.OK(conn.SetWriteDeadline(time.Now().Add(100 * time.Millisecond)))
		sent, _ := conn.Write(make([]byte, 16<<20)) // It fills the socket's buffer.
		c.end(conn)
		got, err := io.Copy(io.Discard, peer)
		if !errors.Is(err, c.want) || err == nil && int(got) != sent {
			t.Errorf("%s: the peer read %d of %d bytes, and then got %v; want %v", name, got, sent, err, c.want)
		}
	}
}

// lingerSpy records whether closing the connection would reset it.
type lingerSpy struct {
	net.Conn
	resets bool
}

func (s *lingerSpy) SetLinger(seconds int) error {
	s.resets = seconds == 0
	return nil
}

func TestAWriteThatStallsUntilItsDeadlineMakesTheCloseAReset(t *testing.T) {
	const closeNotify = 5 * time.Second // TLS waits this long to send its last record on a normal close.
	for wait, want := range map[time.Duration]bool{0: false, closeNotify: false, wirelimit.DownloadStall: true} {
		synctest.Test(t, func(t *testing.T) {
			ours, theirs := net.Pipe()
			defer theirs.Close()
			spy := &lingerSpy{Conn: ours}
			conn := newBudget(1024, io.Discard).Port(Agents).enter(spy, time.Hour)
			defer conn.Close()
			expect.OK(conn.Authenticate(Owner{"tenant", "agent"}))
			expect.OK(conn.SetWriteDeadline(time.Now().Add(wait)))
			if _, err := conn.Write([]byte("x")); !errors.Is(err, os.ErrDeadlineExceeded) || spy.resets != want {
				t.Errorf("after %s the write gave %v, and the close is a reset: %t", wait, err, spy.resets)
			}
		})
	}
}
