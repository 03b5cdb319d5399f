package agentconn

import (
	"net"
	"runtime"
	"testing"
	"testing/synctest"
	"time"
)

func TestOnlySoManyHandshakesAreUnderWayAtOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := newDoor(&Server{Config: Config{HandshakeRate: 1 << 30}})
		enter := func() (*peer, time.Duration) {
			p, began := &peer{leave: func() {}}, time.Now()
			if _, admitted := d.await(t.Context(), p); !admitted {
				t.Fatal("a peer was turned away")
			}
			return p, time.Since(began)
		}
		var last *peer
		for range HandshakesPerCore * runtime.GOMAXPROCS(0) {
			last, _ = enter()
		}
		time.AfterFunc(time.Second, last.leave)
		if _, waited := enter(); waited != time.Second {
			t.Errorf("a place was free after 1 s, and the next peer waited %s", waited)
		}
		if _, waited := enter(); waited != HandshakePlace-time.Second {
			t.Errorf("peers that stall kept the next waiting for %s more", waited)
		}
	})
}

func TestAHandshakeHoldsItsTurnOnlyWhileItComputes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ours, theirs := net.Pipe()
		c, turns := &pacedConn{Conn: ours}, make(chan struct{}, 1)
		c.pace(turns)
		for name, ends := range map[string][2]func([]byte) (int, error){"read": {c.Read, theirs.Write}, "write": {c.Write, theirs.Read}} {
			go func() { _, _ = ends[0](make([]byte, 1)) }()
			if synctest.Wait(); len(turns) != 0 {
				t.Errorf("a %s that waits holds a turn", name)
			}
			_, _ = ends[1](make([]byte, 1))
			if synctest.Wait(); len(turns) != 1 {
				t.Errorf("after a %s it computes without a turn", name)
			}
		}
	})
}
