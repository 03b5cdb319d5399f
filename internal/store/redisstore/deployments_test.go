package redisstore

import (
	"net"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/storetest"
	"github.com/yakgate/yakgate/test/testbed"
)

func TestRedis7Conforms(t *testing.T) { conform(t, Options{URL: testbed.Redis(t).URL + "/3"}) }

func TestADistantRedisConforms(t *testing.T) {
	t.Parallel()
	conform(t, Options{URL: testbed.Redis(t).AtDistance(distantRoundTrip)})
}

func TestNewerServersConformAtTheStrictestLevel(t *testing.T) {
	for name, start := range map[string]func(testing.TB, ...string) *testbed.RedisServer{"Redis 8": testbed.Redis8, "Valkey": testbed.Valkey} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := start(t, "--appendonly", "yes", "--appendfsync", "always")
			o := Options{URL: withLogin(r.URL, "yakgate:pw"), Durability: All}
			r.DocumentedUser("pw")
			_, err := Open(t.Context(), o)
			wantError(t, err, fault.Unavailable, "WAITAOF", "ACL")
			r.DocumentedUser("pw", "+waitaof")
			conform(t, o)
			listen(t, open(t, o), 0, "topic").awaitHint(t, open(t, o), 0, "hello")
			if r.Info("cmdstat_waitaof") == "" {
				t.Error("no commit waited for the disk")
			}
		})
	}
}

func TestTLSWithAnACLUserConforms(t *testing.T) {
	t.Parallel()
	cert, key := testbed.SelfSigned(t)
	addr := testbed.FreeAddr(t)
	_, port, _ := net.SplitHostPort(addr)
	r := testbed.Redis(t, "--tls-port", port, "--tls-cert-file", cert, "--tls-key-file", key, "--tls-ca-cert-file", cert)
	r.DocumentedUser("p@ss/word")
	o := Options{URL: "rediss://yakgate:p%40ss%2Fword@" + addr + "/1", CAFile: cert, CertFile: cert, KeyFile: key}
	conform(t, o)
	listen(t, open(t, o), 0, "topic").awaitHint(t, open(t, o), 0, "hello")

	o.CAFile, _ = testbed.SelfSigned(t)
	_, err := Open(t.Context(), o)
	wantError(t, err, fault.Unavailable, "not trusted", "CA file")
	_, err = Open(t.Context(), Options{URL: "redis://" + addr})
	wantError(t, err, fault.Unavailable, "rediss")
}

func TestSentinel(t *testing.T) {
	t.Parallel()
	g := testbed.Sentinel(t)
	for _, r := range g.Servers {
		r.DocumentedUser("pw")
	}
	strict := Options{URL: withLogin(g.URL, "yakgate:pw"), Durability: All}
	t.Run("conforms", func(t *testing.T) { conform(t, strict) })

	_, err := Open(t.Context(), Options{URL: g.URL + "-mistyped"})
	wantError(t, err, fault.InvalidArgs, "yakgate-mistyped")
	_, err = Open(t.Context(), Options{URL: g.Sentinels[0].URL})
	wantError(t, err, fault.InvalidArgs, "redis+sentinel://")

	t.Log("writes and hints follow a promoted replica")
	plain, all := open(t, Options{URL: g.URL}), open(t, strict)
	one := open(t, Options{URL: g.URL, Durability: Replica})
	e := listen(t, plain, 0, "topic")
	eventuallyCommit(t, all, creation(0, "before"))
	promoted := g.Failover()
	eventuallyCommit(t, plain, creation(0, "after"))
	if !promoted.Client.HExists(t.Context(), plain.keys[0].records, "after").Val() {
		t.Fatal("the write is not on the new primary")
	}
	e.awaitHint(t, all, 0, "moved")

	t.Log("after a crash, the strictest level has lost nothing and waits for the old primary")
	eventuallyCommit(t, all, creation(0, "last"))
	promoted.Kill()
	g.Primary()
	eventuallyCommit(t, one, creation(0, "one replica is enough"))
	wantHead(t, one, 0, 4)
	late, c := open(t, strict), creation(0, "needs both")
	wantUnknown(t, late.Commit(t.Context(), c), "1 of the 2 replicas")
	promoted.Restart()
	eventuallyCommit(t, all, c)
	wantHead(t, all, 0, 5)

	t.Log("a Sentinel may be down, and the others may want a password")
	g.Sentinels[0].Kill()
	for _, s := range g.Sentinels[1:] {
		s.Do("acl", "setuser", "watcher", "on", ">watch", "+sentinel|master", "+sentinel|get-master-addr-by-name")
		s.Do("acl", "setuser", "default", "off")
	}
	wantHead(t, open(t, Options{URL: strict.URL + "?sentinel_username=watcher&sentinel_password=watch"}), 0, 5)
	_, err = Open(t.Context(), strict)
	wantError(t, err, fault.Unauthorized, "sentinel_password")
}

func TestCluster(t *testing.T) {
	t.Parallel()
	c := testbed.Cluster(t)
	for _, m := range c.Masters {
		m.DocumentedUser("pw")
	}
	o := Options{URL: withLogin(c.URL, "yakgate:pw")}

	last := c.Masters[2]
	last.Do("config", "set", "maxmemory-policy", "allkeys-lru")
	_, err := Open(t.Context(), Options{URL: "redis+cluster://" + c.Masters[0].Addr})
	wantError(t, err, fault.InvalidArgs, "maxmemory-policy", last.Addr)
	last.Do("config", "set", "maxmemory-policy", "noeviction")
	_, err = Open(t.Context(), Options{URL: last.URL})
	wantError(t, err, fault.InvalidArgs, "redis+cluster://")

	t.Log("partitions are spread evenly")
	a, b := open(t, o), open(t, o)
	for _, m := range c.Masters {
		if held := len(m.Client.Keys(t.Context(), "*records").Val()); held < 5 || held > 6 {
			t.Errorf("%s holds %d partitions", m.Addr, held)
		}
	}
	var ears [store.Partitions]*ear
	for p := range store.Partition(store.Partitions) {
		if slot := last.Client.ClusterKeySlot(t.Context(), a.keys[p].log).Val(); int(slot) != slotOf(p) {
			t.Errorf("partition %d is in slot %d, want %d", p, slot, slotOf(p))
		}
		ears[p] = listen(t, a, p, "topic")
		ears[p].awaitHint(t, b, p, "before")
	}

	t.Log("calls and hints go on while slots move")
	storetest.Linearizable(t, c.MoveSlots, a, b)
	for p, e := range ears {
		e.await(t, "missed", 2)
		e.awaitHint(t, b, store.Partition(p), "after")
	}
	c.MoveSlot(slotOf(1), c.Masters[1], c.Masters[2], func() {
		must(t, a.Commit(t.Context(), creation(1, "half way")))
		wantHead(t, b, 1, 1)
		must(t, b.Snapshot(t.Context(), 1, func(store.View) error { return nil }))
	})
	t.Run("conforms", func(t *testing.T) { conform(t, o) })
}

func TestClusterFailoverKeepsWhatAllAcknowledged(t *testing.T) {
	t.Parallel()
	c := testbed.Cluster(t)
	master := c.Masters[0]
	replica := c.AddReplica(master)
	strict := Options{URL: "redis+cluster://" + master.Addr, Durability: All}
	all, plain := open(t, strict), open(t, Options{URL: strict.URL})
	eventuallyCommit(t, all, creation(0, "before"))
	master.Kill()
	replica.Do("cluster", "failover", "takeover")
	eventuallyCommit(t, plain, creation(0, "after"))
	wantHead(t, plain, 0, 2)

	testbed.Eventually(t, "the Cluster to give up on the old master", func() bool {
		return strings.Contains(replica.Client.ClusterNodes(t.Context()).Val(), "master,fail")
	})
	alone := creation(0, "needs a replica")
	late := open(t, Options{URL: "redis+cluster://" + replica.Addr, Durability: All})
	wantUnknown(t, late.Commit(t.Context(), alone), "0 of the 1 replicas")
	master.Restart()
	eventuallyCommit(t, all, alone)
}
