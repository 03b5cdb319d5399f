package redisstore

import (
	"net"
	"testing"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/test/testbed"
)

// inUse returns a handle that has each kind of connection open, and one of its subscriptions.
func inUse(t *testing.T, addr string) (*Store, *ear) {
	s := open(t, Options{URL: "redis://" + addr})
	e := listen(t, s, 0, "topic")
	e.await(t, "missed", 1)
	must(t, s.Commit(t.Context(), creation(0, "before")))
	must(t, s.Snapshot(t.Context(), 0, func(store.View) error { return nil }))
	return s, e
}

func TestEveryConnectionFollowsAFailoverBehindOneAddress(t *testing.T) {
	for name, demote := range map[string]bool{"the old primary is demoted": true, "it stays a primary": false} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			old := testbed.Redis(t)
			promoted := old.Replica()
			proxy := testbed.Proxy(t, old.Addr)
			s, e := inUse(t, proxy.Addr)
			testbed.Eventually(t, "the replica to catch up", func() bool {
				return promoted.Client.HExists(t.Context(), s.keys[0].records, "before").Val()
			})
			promoted.Do("replicaof", "no", "one")
			proxy.Retarget(promoted.Addr)
			if demote {
				host, port, _ := net.SplitHostPort(testbed.FreeAddr(t))
				old.Do("replicaof", host, port)
			}
			direct := open(t, Options{URL: promoted.URL})
			must(t, direct.Commit(t.Context(), creation(0, "after")))

			testbed.Eventually(t, "reads to move", func() bool {
				records, err := s.Get(t.Context(), 0, "after")
				return err == nil && records[0].Version != 0
			})
			must(t, s.Commit(t.Context(), creation(0, "last")))
			wantHead(t, direct, 0, 3)
			must(t, s.Snapshot(t.Context(), 0, func(v store.View) error {
				records, err := v.Scan(t.Context(), store.Range{Limit: 9})
				if len(records) != 3 {
					t.Errorf("the snapshot has %v", records)
				}
				return err
			}))
			e.await(t, "missed", 2)
			e.awaitHint(t, direct, 0, "moved")
		})
	}
}

func TestADemotedServerAnswersNoRead(t *testing.T) {
	t.Parallel()
	r := testbed.Redis(t)
	s, _ := inUse(t, r.Addr)
	host, port, _ := net.SplitHostPort(testbed.FreeAddr(t))
	r.Do("replicaof", host, port)
	wantError(t, s.Commit(t.Context(), creation(0, "after")), fault.Unavailable, "replica")
	_, err := s.Get(t.Context(), 0, "before")
	wantError(t, err, fault.Unavailable, "replica")
}
