package redisstore

import (
	"errors"
	"strconv"
	"testing"

	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/storetest"
	"github.com/yakgate/yakgate/test/testbed"
)

func TestAFullRedisKeepsABoundedReserve(t *testing.T) {
	servers := map[string]func(testing.TB, ...string) *testbed.RedisServer{
		"Redis 7": testbed.Redis, "Redis 8": testbed.Redis8, "Valkey": testbed.Valkey,
	}
	for name, start := range servers {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			const maxmemory, recordBytes = 12 << 20, 1<<20 - 100
			r := start(t, "--maxmemory", strconv.Itoa(maxmemory), "--maxmemory-policy", "volatile-lru")
			r.DocumentedUser("pw")
			s := open(t, Options{URL: withLogin(r.URL, "yakgate:pw")})
			testbed.Eventually(t, "the first probe", func() bool { return s.primaryOf(0).health.Load().primary })
			storetest.Full(t, s, recordBytes, testbed.Eventually)
			if evicted := r.Info("evicted_keys"); evicted != "0" {
				t.Errorf("Redis has evicted %s keys", evicted)
			}
		})
	}
}

func TestTheWholeReserveHasALimitAndDeletesHaveNone(t *testing.T) {
	t.Parallel()
	r := testbed.Redis(t)
	must(t, open(t, Options{URL: r.URL}).Close())
	r.Do("config", "set", "maxmemory", 1)
	s := open(t, Options{URL: r.URL})
	testbed.Eventually(t, "the store to be full", func() bool { return s.Full() != nil })
	const recordBytes = 1<<20 - 100
	// Replacing a record takes nothing from the reserve, however fast that is done.
	replace := []store.Write{{Key: "same", Value: make([]byte, recordBytes)}}
	for range 2 * RedisReserveBytes / recordBytes {
		must(t, s.Commit(store.WithReserve(t.Context()), store.Commit{ID: store.NewVersion(), Writes: replace}))
	}
	var err error
	stored := 0
	for ; err == nil && stored < 4*RedisReserveBytes/recordBytes; stored++ {
		c := creation(0, strconv.Itoa(stored))
		c.Writes[0].Value = make([]byte, recordBytes)
		err = s.Commit(store.WithReserve(t.Context()), c)
	}
	if used := stored * recordBytes; !errors.Is(err, store.ErrFull) || used < RedisReserveBytes/2 || used > 2*RedisReserveBytes {
		t.Errorf("after %d bytes the reserve gave %v", used, err)
	}
	must(t, s.Commit(t.Context(), store.Commit{ID: 1, Writes: []store.Write{{Key: "0", Delete: true}}}))
}

func TestAFullRedisConfirmsWhatItHas(t *testing.T) {
	t.Parallel()
	r := testbed.Redis(t)
	r.Replica()
	s := open(t, Options{URL: r.URL, Durability: Replica})
	c := creation(0, "a")
	eventuallyCommit(t, s, c)
	r.Do("config", "set", "maxmemory", 1)
	eventuallyCommit(t, s, store.Commit{ID: 1, Checks: []store.Check{{Key: "a", Version: c.ID}}})
}

func TestVolatilePoliciesAreAcceptedBecauseNoKeyExpires(t *testing.T) {
	t.Parallel()
	r := testbed.Redis(t)
	for _, policy := range []string{"volatile-lru", "volatile-lfu", "volatile-random", "volatile-ttl"} {
		r.Do("config", "set", "maxmemory-policy", policy)
		must(t, open(t, Options{URL: r.URL}).Close())
	}
	conform(t, Options{URL: r.URL})
	keys := r.Client.Keys(t.Context(), "*").Val()
	if len(keys) == 0 {
		t.Fatal("the suite has left no key")
	}
	for _, key := range keys {
		if ttl, err := r.Do("ttl", key).Int(); ttl != -1 {
			t.Errorf("%s has the TTL %d (%v)", key, ttl, err)
		}
	}
}
