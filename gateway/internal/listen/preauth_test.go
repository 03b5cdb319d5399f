package listen

import (
	"net"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

type fakeConn struct {
	net.Conn
	host   byte
	closed atomic.Bool
}

func (v *fakeConn) RemoteAddr() net.Addr { return &net.TCPAddr{IP: net.IPv4(192, 0, 2, v.host)} }

func (v *fakeConn) Close() error { v.closed.Store(true); return nil }

func TestAFullLimiterClosesTheOldestOfTheBusiestHostAndTimeClosesTheRest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		limiter := NewPreAuthLimiter(1)
		limiter.capacity = 3
		known, alone, first, second, third := &fakeConn{host: 1}, &fakeConn{host: 2}, &fakeConn{host: 1}, &fakeConn{host: 1}, &fakeConn{host: 1}
		limiter.Enter(known, time.Minute)()
		for _, v := range []*fakeConn{alone, first, second, third} {
			limiter.Enter(v, time.Minute)
		}
		if !first.closed.Load() || known.closed.Load() || alone.closed.Load() || second.closed.Load() || third.closed.Load() {
			t.Errorf("only the first should be closed: %v", []*fakeConn{known, alone, first, second, third})
		}
		time.Sleep(time.Minute)
		synctest.Wait()
		if known.closed.Load() || !alone.closed.Load() || !second.closed.Load() || !third.closed.Load() || limiter.EvictOne() {
			t.Errorf("only the one that left should be open: %v", []*fakeConn{known, alone, second, third})
		}
	})
}
