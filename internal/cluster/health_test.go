package cluster

import (
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/boltstore"
)

func TestAGatewayKeepsItsPeersAndPartitionsWhenEvenTheReserveIsUsedUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		file, err := boltstore.Open(filepath.Join(t.TempDir(), "store.db"))
		if err != nil {
			t.Fatal(err)
		}
		defer file.Close()
		s := &failingStore{Store: file}
		other, c := New(Config{Store: s}), New(Config{Store: s})
		other.beat(t.Context())
		s.commitErr = store.ErrFull
		if err := c.Join(t.Context()); err != nil {
			t.Fatal(err)
		}
		for range 30 {
			time.Sleep(c.config.Interval)
			c.beat(t.Context())
		}
		if err := c.StoreErr(); err != nil {
			t.Errorf("the gateway is not ready: %v", err)
		}
		s.commitErr = nil
		c.beat(t.Context())
		c.beat(t.Context())
		if !c.HasPeer(other.ID()) {
			t.Error("a gateway that had no room to announce itself was taken for dead")
		}
	})
}
