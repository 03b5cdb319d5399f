package listen

import (
	"net"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

type visitor struct {
	net.Conn
	host   byte
	closed atomic.Bool
}

func (v *visitor) RemoteAddr() net.Addr { return &net.TCPAddr{IP: net.IPv4(192, 0, 2, v.host)} }

func (v *visitor) Close() error { v.closed.Store(true); return nil }

func TestAFullLobbyClosesTheOldestOfTheBusiestHostAndTimeClosesTheRest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		lobby := NewPreAuthLimiter(1)
		lobby.most = 3
		known, alone, first, second, third := &visitor{host: 1}, &visitor{host: 2}, &visitor{host: 1}, &visitor{host: 1}, &visitor{host: 1}
		lobby.Enter(known, time.Minute)()
		for _, v := range []*visitor{alone, first, second, third} {
			lobby.Enter(v, time.Minute)
		}
		if !first.closed.Load() || known.closed.Load() || alone.closed.Load() || second.closed.Load() || third.closed.Load() {
			t.Errorf("only the first should be closed: %v", []*visitor{known, alone, first, second, third})
		}
		time.Sleep(time.Minute)
		synctest.Wait()
		if known.closed.Load() || !alone.closed.Load() || !second.closed.Load() || !third.closed.Load() || lobby.EvictOne() {
			t.Errorf("only the one that left should be open: %v", []*visitor{known, alone, second, third})
		}
	})
}
