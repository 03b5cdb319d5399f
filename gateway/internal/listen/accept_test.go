package listen

import (
	"log/slog"
	"net"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"
)

// scriptedListener gives its connections in order, and fails for each nil one.
type scriptedListener struct {
	net.Listener
	conns []net.Conn
}

func (l *scriptedListener) Addr() net.Addr { return new(net.TCPAddr) }

func (l *scriptedListener) Accept() (net.Conn, error) {
	if len(l.conns) == 0 {
		return nil, net.ErrClosed
	}
	conn := l.conns[0]
	if l.conns = l.conns[1:]; conn == nil {
		return nil, syscall.EMFILE
	}
	return conn, nil
}

func TestAFailedAcceptFreesAFileIsLoggedOnceAndEndsNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		silent, later := &fakeConn{host: 1}, &fakeConn{host: 2}
		var log strings.Builder
		served := make(chan net.Conn, 2)
		listener := &scriptedListener{conns: []net.Conn{silent, nil, nil, nil, later}}
		NewPreAuthLimiter(1).Accept(listener, time.Hour, slog.New(slog.NewTextHandler(&log, nil)), func(conn net.Conn, release func()) {
			time.Sleep(time.Minute)
			release()
			served <- conn
		})
		if len(served) != 2 || !silent.closed.Load() || later.closed.Load() {
			t.Errorf("%d were served; closed: the silent one %t, the later one %t", len(served), silent.closed.Load(), later.closed.Load())
		}
		if strings.Count(log.String(), "cannot accept") != 1 {
			t.Errorf("the log is %q", log.String())
		}
	})
}
