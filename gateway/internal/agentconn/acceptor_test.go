package agentconn

import (
	"net"
	"runtime"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/yakgate/yakgate/gateway/internal/listen"
)

func TestOnlySoManyHandshakesAreUnderWayAtOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := newAcceptor(&Server{Config: Config{HandshakeRate: 1 << 30}})
		enter := func() (*peer, time.Duration) {
			p, began := &peer{release: func() {}}, time.Now()
			if _, admitted := a.await(t.Context(), p, listen.Owner{}); !admitted {
				t.Fatal("a peer was rejected")
			}
			return p, time.Since(began)
		}
		var last *peer
		for range HandshakesPerCore * runtime.GOMAXPROCS(0) {
			last, _ = enter()
		}
		time.AfterFunc(time.Second, last.release)
		if _, waited := enter(); waited != time.Second {
			t.Errorf("a slot was free after 1 s, and the next peer waited %s", waited)
		}
		if _, waited := enter(); waited != HandshakeSlotTime-time.Second {
			t.Errorf("peers that stall kept the next waiting for %s more", waited)
		}
	})
}

func TestAHandshakeHoldsItsSlotOnlyWhileItComputes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ours, theirs := net.Pipe()
		c, slots := &handshakeConn{Conn: ours}, make(chan struct{}, 1)
		c.hold(slots)
		for name, ends := range map[string][2]func([]byte) (int, error){"read": {c.Read, theirs.Write}, "write": {c.Write, theirs.Read}} {
			go func() { _, _ = ends[0](make([]byte, 1)) }()
			if synctest.Wait(); len(slots) != 0 {
				t.Errorf("a %s that waits holds a slot", name)
			}
			_, _ = ends[1](make([]byte, 1))
			if synctest.Wait(); len(slots) != 1 {
				t.Errorf("after a %s it computes without a slot", name)
			}
		}
	})
}

func TestASourceThatStallsHandshakesDelaysNoOtherSource(t *testing.T) {
	for name, perSecond := range map[string]int{"it takes every slot": 1 << 30, "it takes the whole rate": 10} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				a := newAcceptor(&Server{Config: Config{HandshakeRate: perSecond}})
				var stalling sync.WaitGroup
				defer stalling.Wait()
				for range 4 * HandshakesPerCore * runtime.GOMAXPROCS(0) {
					stalling.Go(func() { a.await(t.Context(), new(peer), listen.Source("192.0.2.1:1")) })
				}
				synctest.Wait()
				began := time.Now()
				_, admitted := a.await(t.Context(), new(peer), listen.Source("192.0.2.2:1"))
				if waited := time.Since(began); !admitted || waited > 0 {
					t.Errorf("another source waited %s; admitted: %t", waited, admitted)
				}
			})
		})
	}
}
