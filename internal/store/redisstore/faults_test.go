package redisstore

import (
	"context"
	"errors"
	"strconv"
	"testing"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/storetest"
	"github.com/yakgate/yakgate/test/testbed"
)

// proxied returns a handle behind a proxy, and one that reaches the same store directly.
func proxied(t *testing.T) (s, direct *Store, proxy *testbed.TCPProxy, r *testbed.RedisServer) {
	t.Parallel()
	r = testbed.Redis(t)
	proxy = testbed.Proxy(t, r.Addr)
	return open(t, Options{URL: "redis://" + proxy.Addr}), open(t, Options{URL: r.URL}), proxy, r
}

func TestCommitWithDroppedReplyAppliesOnce(t *testing.T) {
	s, direct, proxy, _ := proxied(t)
	storetest.DroppedReplies(t, s, direct, proxy, testbed.Eventually)
}

func TestHistoryIsLinearizableThroughBrokenLinksAndFlushedScripts(t *testing.T) {
	s, direct, proxy, r := proxied(t)
	storetest.Linearizable(t, func() {
		for range 10 {
			lost := proxy.Dropped()
			proxy.DropReplies()
			testbed.Eventually(t, "a reply to be lost", func() bool { return proxy.Dropped() > lost })
			proxy.Heal()
			r.Do("script", "flush")
			eventuallyCommit(t, s, store.Commit{ID: 1})
		}
	}, s, s, direct)
}

func TestCommitWhoseIDMayBeForgottenIsUnknownAndNotRepeated(t *testing.T) {
	s, direct, proxy, r := proxied(t)
	must(t, s.Commit(t.Context(), creation(0, "first")))
	proxy.DropReplies()
	c := store.Commit{ID: store.NewVersion(), Events: [][]byte{nil}}
	done := make(chan error, 1)
	go func() { done <- s.Commit(t.Context(), c) }()
	k := s.keys[0]
	testbed.Eventually(t, "the commit to be applied", func() bool { return r.Client.HGet(t.Context(), k.records, "").Val() == "2" })
	// As if the partition had since seen so many commits that the next one prunes.
	r.Do("hset", k.records, "", 2*store.RecentCommits-1)
	must(t, direct.Commit(t.Context(), creation(0, "later")))
	proxy.Heal()
	wantUnknown(t, <-done)
	wantHead(t, direct, 0, 3)
	if remembered := r.Client.ZCount(t.Context(), k.recent, "0", "(+inf").Val(); remembered != 1 {
		t.Errorf("Redis remembers %d IDs, want only the last", remembered)
	}
}

func TestNextCallWorksAfterARestartOrAFlush(t *testing.T) {
	t.Parallel()
	r := testbed.Redis(t, "--appendonly", "yes", "--appendfsync", "always")
	s := open(t, Options{URL: r.URL})
	must(t, s.Commit(t.Context(), creation(0, "a")))
	r.Restart()
	must(t, s.Commit(t.Context(), creation(0, "b")))
	wantHead(t, s, 0, 2)
	r.Do("script", "flush")
	r.Do("flushall")
	wantHead(t, s, 0, 0)
	must(t, s.Commit(t.Context(), creation(0, "a")))
	wantHead(t, s, 0, 1)
}

func TestCallsFailWhileRedisIsUnreachableAndRecover(t *testing.T) {
	for name, leave := range map[string]func(*testbed.TCPProxy){"closed": (*testbed.TCPProxy).Cut, "silent": (*testbed.TCPProxy).Blackhole} {
		t.Run(name, func(t *testing.T) {
			s, direct, proxy, _ := proxied(t)
			e := listen(t, s, 0, "topic")
			e.await(t, "missed", 1)
			leave(proxy)
			_, err := s.Get(t.Context(), 0, "key")
			wantError(t, err, fault.Unavailable, proxy.Addr)
			testbed.Eventually(t, "the store to know", func() bool { return s.primaryOf(0).health.Load().unreachable })
			err = s.Commit(t.Context(), creation(0, "key"))
			if wantError(t, err, fault.Unavailable, proxy.Addr); errors.Is(err, store.ErrUnknown) {
				t.Errorf("a commit that was never sent gave %v", err)
			}
			wantError(t, s.Snapshot(t.Context(), 0, nil), fault.Unavailable, proxy.Addr)
			proxy.Heal()
			eventuallyCommit(t, s, creation(0, "key"))
			e.await(t, "missed", 2)
			e.awaitHint(t, direct, 0, "back")
		})
	}
}

func TestSilentlyDeadSubscriptionReturns(t *testing.T) {
	s, direct, proxy, _ := proxied(t)
	e := listen(t, s, 0, "topic")
	e.await(t, "missed", 1)
	proxy.Forget()
	must(t, s.Commit(t.Context(), creation(0, "commits still move")))
	e.await(t, "missed", 2)
	e.awaitHint(t, direct, 0, "back")
}

func TestCommitCancelledOnItsWayIsUnknown(t *testing.T) {
	s, direct, proxy, _ := proxied(t)
	must(t, s.Commit(t.Context(), creation(0, "first")))
	e := listen(t, direct, 0, "topic")
	e.await(t, "missed", 1)
	proxy.DropReplies()
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan error, 1)
	second := creation(0, "second")
	second.Hints = []store.Hint{{Topic: "topic"}}
	go func() { done <- s.Commit(ctx, second) }()
	e.await(t, "", 1)
	cancel()
	wantUnknown(t, <-done)
}

func TestFullRedisRefusesWholeCommitsAndAllowsMakingRoom(t *testing.T) {
	r := testbed.Redis(t)
	s := open(t, Options{URL: r.URL})
	must(t, s.Commit(t.Context(), creation(0, "old")))
	r.Do("config", "set", "maxmemory", 1)
	err := s.Commit(t.Context(), creation(0, "new"))
	if wantError(t, err, fault.Unavailable, "maxmemory"); errors.Is(err, store.ErrUnknown) {
		t.Errorf("a refused commit gave %v", err)
	}
	must(t, open(t, Options{URL: r.URL}).Commit(t.Context(), store.Commit{ID: 1, Writes: []store.Write{{Key: "old", Delete: true}}}))
	if records, err := s.Scan(t.Context(), 0, store.Range{Limit: 9}); err != nil || len(records) != 0 {
		t.Errorf("the store holds %v: %v", records, err)
	}
	wantHead(t, s, 0, 1)
}

func TestDemotedServerIsLeftAloneUntilItIsPrimaryAgain(t *testing.T) {
	t.Parallel()
	r := testbed.Redis(t)
	s := open(t, Options{URL: r.URL})
	must(t, s.Commit(t.Context(), creation(0, "a")))
	r.Do("replicaof", "127.0.0.1", strconv.Itoa(testbed.FreePort(t)))
	err := s.Commit(t.Context(), creation(0, "b"))
	if wantError(t, err, fault.Unavailable, "replica"); errors.Is(err, store.ErrUnknown) {
		t.Errorf("a refused commit gave %v", err)
	}
	r.Do("replicaof", "no", "one")
	eventuallyCommit(t, s, creation(0, "b"))
}
