package redisstore

import (
	"testing"

	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/test/testbed"
)

func TestEveryKindOfCommitWaitsForTheReplica(t *testing.T) {
	// Redis 7.0 waits for all writes so far, and later ones only for the connection's own.
	for name, kind := range map[string]func(store.Commit) store.Commit{
		"new":      func(store.Commit) store.Commit { return creation(0, "other") },
		"repeated": func(c store.Commit) store.Commit { return c },
		"repeated without checks": func(c store.Commit) store.Commit {
			c.Checks = nil
			return c
		},
		"check only": func(c store.Commit) store.Commit {
			return store.Commit{ID: store.NewVersion(), Checks: []store.Check{{Key: "key", Version: c.ID}}}
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			primary := testbed.Valkey(t)
			replica := primary.Replica()
			hasty, careful := open(t, Options{URL: primary.URL}), open(t, Options{URL: primary.URL, Durability: Replica})
			// Each of the careful handle's connections has had its last write acknowledged.
			for i := range uint64(16) {
				must(t, careful.Commit(t.Context(), creation(1, store.Number(i))))
			}
			replica.Pause()
			first := creation(0, "key")
			must(t, hasty.Commit(t.Context(), first))
			c := kind(first)
			wantUnknown(t, careful.Commit(t.Context(), c), "0 of the 1 replicas")
			replica.Resume()
			eventuallyCommit(t, careful, c)
		})
	}
}

func TestAllWaitsForTheReplicasDisks(t *testing.T) {
	t.Parallel()
	primary := testbed.Redis8(t, "--appendonly", "yes", "--appendfsync", "always")
	replica := primary.Replica("--appendfsync", "always")
	s, c := open(t, Options{URL: primary.URL, Durability: All}), creation(0, "key")
	wantUnknown(t, s.Commit(t.Context(), c), "appendonly yes")
	replica.Do("config", "set", "appendonly", "yes")
	eventuallyCommit(t, s, c)
	wantHead(t, s, 0, 1)
}

func TestAllRemembersAReplicaThatDroppedOff(t *testing.T) {
	t.Parallel()
	primary := testbed.Redis(t)
	replica := primary.Replica()
	s := open(t, Options{URL: primary.URL, Durability: All})
	replica.Kill()
	testbed.Eventually(t, "the store to see it gone", func() bool {
		h := s.primaryOf(0).health.Load()
		return h.primary && h.replicas == 0
	})
	wantUnknown(t, s.Commit(t.Context(), creation(0, "key")), "0 of the 1 replicas")
}
