package redisstore

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"testing"

	"go.uber.org/goleak"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/storetest"
	"github.com/yakgate/yakgate/test/testbed"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t testing.TB, o Options) *Store {
	t.Helper()
	s, err := Open(t.Context(), o)
	must(t, err)
	t.Cleanup(func() { _ = s.Close() })
	return s
}

// apart gives the options a store of their own.
func apart(o Options) Options {
	o.URL += fmt.Sprintf("?prefix=yakgate:%x", store.NewVersion())
	return o
}

func conform(t *testing.T, o Options) {
	storetest.Run(t, func(t *testing.T) store.Store { return open(t, apart(o)) })
}

// creation is a commit that can be applied only once, and logs an event.
func creation(p store.Partition, key string) store.Commit {
	return store.Commit{
		ID: store.NewVersion(), Partition: p,
		Checks: []store.Check{{Key: key}}, Writes: []store.Write{{Key: key}}, Events: [][]byte{[]byte(key)},
	}
}

func eventuallyCommit(t *testing.T, s store.Store, c store.Commit) {
	t.Helper()
	testbed.Eventually(t, "a commit to succeed", func() bool {
		err := s.Commit(t.Context(), c)
		if err != nil && !fault.IsRetryable(err) {
			t.Fatal(err)
		}
		return err == nil
	})
}

func wantHead(t *testing.T, s store.Store, p store.Partition, want uint64) {
	t.Helper()
	if _, log, err := s.Events(t.Context(), p, 0, 0); err != nil || log.Head != want {
		t.Fatalf("the log has %d events, want %d: %v", log.Head, want, err)
	}
}

func wantError(t *testing.T, err error, code fault.Code, words ...string) {
	t.Helper()
	if !fault.Is(err, code) || fault.IsRetryable(err) != (code == fault.Unavailable) {
		t.Fatalf("got %v, want %v", err, code)
	}
	for _, word := range words {
		if !strings.Contains(err.Error(), word) {
			t.Errorf("%q does not say %q", err, word)
		}
	}
}

func wantUnknown(t *testing.T, err error, words ...string) {
	t.Helper()
	if !errors.Is(err, store.ErrUnknown) {
		t.Fatalf("got %v, want an unknown outcome", err)
	}
	wantError(t, err, fault.Unavailable, words...)
}

// ear counts the wakes of one subscription, by payload or as "missed".
type ear struct {
	mu     sync.Mutex
	heard  map[string]int
	cancel func()
}

func listen(t *testing.T, s store.Store, p store.Partition, topic string) *ear {
	e := &ear{heard: map[string]int{}}
	e.cancel = s.Subscribe(p, topic, func(w store.Wake) {
		e.mu.Lock()
		defer e.mu.Unlock()
		switch {
		case w.Missed:
			e.heard["missed"]++
		case w.Local:
			e.heard["local "+string(w.Payload)]++
		default:
			e.heard[string(w.Payload)]++
		}
	})
	t.Cleanup(e.cancel)
	return e
}

func (e *ear) count(what string) int {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.heard[what]
}

func (e *ear) await(t *testing.T, what string, times int) {
	t.Helper()
	testbed.Eventually(t, "the wake "+what, func() bool { return e.count(what) >= times })
}

// awaitHint publishes on "topic" until a hint gets through.
func (e *ear) awaitHint(t *testing.T, from store.Store, p store.Partition, payload string) {
	t.Helper()
	testbed.Eventually(t, "hints to flow", func() bool {
		from.Publish(p, store.Hint{Topic: "topic", Payload: []byte(payload)})
		return e.count(payload) > 0
	})
}

func withLogin(url, login string) string { return strings.Replace(url, "://", "://"+login+"@", 1) }

func TestOpenRefusesBeforeWritingAnything(t *testing.T) {
	r := testbed.Redis(t)
	refused := func(url string, code fault.Code, words ...string) {
		t.Helper()
		before := r.Info("rdb_changes_since_last_save")
		_, err := Open(t.Context(), Options{URL: url})
		wantError(t, err, code, words...)
		if strings.Contains(err.Error(), "s3cret") || r.Info("rdb_changes_since_last_save") != before {
			t.Errorf("a password was shown, or something was written, with %q", err)
		}
	}
	nobody := testbed.FreeAddr(t)
	for _, scheme := range []string{"redis", "redis+cluster"} {
		refused(scheme+"://:s3cret@"+nobody, fault.Unavailable, nobody)
	}
	refused("redis+sentinel://:s3cret@"+nobody+"/name", fault.Unavailable, nobody)
	refused("redis+sentinel://"+r.Addr+"/name", fault.InvalidArgs, "not a Sentinel")
	refused("redis+cluster://"+r.Addr, fault.InvalidArgs, "not a Cluster")
	refused(r.URL+"/99", fault.Unavailable, "DB index")

	for _, policy := range []string{"allkeys-lru", "allkeys-lfu", "allkeys-random"} {
		r.Do("config", "set", "maxmemory-policy", policy)
		refused(r.URL, fault.InvalidArgs, "maxmemory-policy "+policy, "noeviction")
	}
	r.Do("config", "set", "maxmemory-policy", "noeviction")

	r.DocumentedUser("s3cret", "-rpush")
	refused(withLogin(r.URL, "yakgate:not-s3cret"), fault.Unauthorized, "password", r.Addr)
	refused(withLogin(r.URL, "yakgate:s3cret"), fault.Unavailable, "RPUSH", "ACL")
	r.DocumentedUser("s3cret", "resetchannels")
	refused(withLogin(r.URL, "yakgate:s3cret"), fault.Unavailable, "SPUBLISH", "ACL")

	r.Do("set", keysOf(target{prefix: "yakgate:"}, store.System).format, store.Format+1)
	refused(r.URL, fault.UnsupportedVersion, fmt.Sprintf(`format "%d"`, store.Format+1), "upgrade")
	refused(r.Replica().URL, fault.Unavailable, "replica")

	r.Do("config", "set", "requirepass", "s3cret")
	refused(r.URL, fault.Unauthorized, "password")
	open(t, apart(Options{URL: withLogin(r.URL, ":s3cret")}))
}

func TestOpenWarnsOnlyWithoutAOF(t *testing.T) {
	for setting, warnings := range map[string]int{"no": 1, "yes": 0} {
		var log bytes.Buffer
		r := testbed.Redis(t, "--appendonly", setting, "--rename-command", "CONFIG", "")
		must(t, open(t, Options{URL: r.URL, Logger: slog.New(slog.NewTextHandler(&log, nil))}).Close())
		if strings.Count(log.String(), "level=WARN") != warnings {
			t.Errorf("with appendonly %s the log has:\n%s", setting, &log)
		}
	}
}

func TestHintsCrossHandlesWithoutEcho(t *testing.T) {
	t.Parallel()
	r := testbed.Redis(t)
	a, b := open(t, Options{URL: r.URL}), open(t, Options{URL: r.URL})
	own, other, log := listen(t, a, 3, "topic"), listen(t, b, 3, "topic"), listen(t, b, 3, store.LogTopic)
	for _, e := range []*ear{own, other, log} {
		e.await(t, "missed", 1)
	}
	for _, elsewhere := range []string{"/1", "?prefix=other:"} {
		c := creation(3, "key")
		c.Hints = []store.Hint{{Topic: "topic", Payload: []byte("foreign")}}
		must(t, open(t, Options{URL: r.URL + elsewhere}).Commit(t.Context(), c))
	}
	c := creation(3, "key")
	c.Hints = []store.Hint{{Topic: "topic", Payload: []byte("hello")}}
	must(t, a.Commit(t.Context(), c))
	other.await(t, "hello", 1)
	log.await(t, "", 1)
	must(t, a.Commit(t.Context(), creation(3, "so soon that its hint has to wait")))
	log.await(t, "", 2)
	own.awaitHint(t, b, 3, "last")
	if own.count("local hello") != 1 || own.count("hello")+own.count("foreign") != 0 {
		t.Errorf("the sender's subscriber heard %v", own.heard)
	}

	other.cancel()
	again := listen(t, b, 3, "topic")
	again.awaitHint(t, a, 3, "lingering")
	if again.count("missed") != 0 {
		t.Error("a subscription did not linger")
	}
	again.cancel()
	own.cancel()
	testbed.Eventually(t, "the idle subscriptions to end", func() bool {
		return len(r.Client.PubSubShardChannels(t.Context(), "*topic").Val()) == 0
	})
	listen(t, b, 3, "topic").await(t, "missed", 1)
}

func TestConcurrentCommitsShareRoundTripsAndUseFewCommands(t *testing.T) {
	r := testbed.Redis(t)
	s := open(t, Options{URL: r.URL})
	must(t, s.Commit(t.Context(), creation(0, "loads the script")))
	r.Do("config", "resetstat")
	const commits = 400
	var wg sync.WaitGroup
	r.Do("client", "pause", 200, "write")
	for i := range commits {
		wg.Go(func() {
			if err := s.Commit(t.Context(), creation(store.Partition(i%store.Partitions), store.Number(uint64(i)))); err != nil {
				t.Error(err)
			}
		})
	}
	wg.Wait()
	var writes, commands int
	_, err := fmt.Sscan(r.Info("total_writes_processed")+" "+r.Info("total_commands_processed"), &writes, &commands)
	must(t, err)
	if writes > commits/2 || commands > 7*commits {
		t.Errorf("%d commits took %d replies and %d commands", commits, writes, commands)
	}
}

func BenchmarkCommit(b *testing.B) {
	storetest.Benchmark(b, open(b, Options{URL: testbed.Redis(b).URL}))
}
