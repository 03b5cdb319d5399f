package gateway

import (
	"runtime"
	"testing"
	"testing/synctest"
	"time"

	"github.com/yakgate/yakgate/internal/limits"
)

func TestOnlySoManyHandshakesAreUnderWayAtOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := newDoor(&Gateway{Config: Config{HandshakeRate: 1 << 30}})
		enter := func() (*peer, time.Duration) {
			p, began := &peer{leave: func() {}}, time.Now()
			if _, admitted := d.await(t.Context(), p); !admitted {
				t.Fatal("a peer was turned away")
			}
			return p, time.Since(began)
		}
		var last *peer
		for range limits.HandshakesPerCore * runtime.GOMAXPROCS(0) {
			last, _ = enter()
		}
		time.AfterFunc(time.Second, last.leave)
		if _, waited := enter(); waited != time.Second {
			t.Errorf("a place was free after 1 s, and the next peer waited %s", waited)
		}
		if _, waited := enter(); waited != limits.HandshakePlace-time.Second {
			t.Errorf("peers that stall kept the next waiting for %s more", waited)
		}
	})
}
