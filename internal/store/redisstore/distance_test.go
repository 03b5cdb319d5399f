package redisstore

import (
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/test/testbed"
)

func TestReadsOfADistantRedisDoNotWaitForOneConnection(t *testing.T) {
	t.Parallel()
	r := testbed.Redis(t)
	proxy := testbed.Proxy(t, r.Addr)
	proxy.Delay(25 * time.Millisecond)
	s := open(t, Options{URL: "redis://" + proxy.Addr})
	must(t, s.Commit(t.Context(), creation(0, "key")))
	testbed.Eventually(t, "reads to use several connections", func() bool {
		var readers sync.WaitGroup
		for range 2 * distantReaders {
			time.Sleep(5 * time.Millisecond)
			readers.Go(func() {
				if records, err := s.Get(t.Context(), store.System, "key"); err != nil || records[0].Version == 0 {
					t.Errorf("read %v, %v", records, err)
				}
			})
		}
		readers.Wait()
		return strings.Count(r.Client.ClientList(t.Context()).Val(), "cmd=hmget") == distantReaders
	})
}
