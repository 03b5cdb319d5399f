package redisstore

import (
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/test/testbed"
)

// proxiedWithKey returns a store that holds "key", and that is near until the proxy delays it.
func proxiedWithKey(t *testing.T) (*Store, *testbed.RedisServer, *testbed.TCPProxy) {
	r := testbed.Redis(t)
	proxy := testbed.Proxy(t, r.Addr)
	s := open(t, Options{URL: "redis://" + proxy.Addr})
	must(t, s.Commit(t.Context(), creation(store.System, "key")))
	readKeyAtOnce(t, s)
	return s, r, proxy
}

// readKeyAtOnce makes reads that overlap, but do not come as one burst.
func readKeyAtOnce(t *testing.T, s *Store) {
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
}

func TestADistantRedisGetsSeveralReadersThatAllRecoverFromOneBreak(t *testing.T) {
	t.Parallel()
	s, r, proxy := proxiedWithKey(t)
	proxy.Delay(25 * time.Millisecond)
	testbed.Eventually(t, "reads to use several connections", func() bool {
		readKeyAtOnce(t, s)
		return strings.Count(r.Client.ClientList(t.Context()).Val(), "cmd=hmget") == distantReaders
	})
	proxy.Forget()
	_, err := s.Get(t.Context(), store.System, "key")
	must(t, err)
}

func TestADistantRedisThatTakesNoMoreConnectionsStillServesReads(t *testing.T) {
	t.Parallel()
	s, r, proxy := proxiedWithKey(t)
	r.Do("config", "set", "requirepass", "changed") // The open connections stay logged in.
	proxy.Delay(25 * time.Millisecond)
	testbed.Eventually(t, "Redis to count as distant", func() bool { return s.primaryOf(store.System).health.Load().distant() })
	for range 3 {
		readKeyAtOnce(t, s)
	}
}
