package boltstore

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"

	bolt "go.etcd.io/bbolt"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/storetest"
	"github.com/yakgate/yakgate/test/testbed"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newPath(t testing.TB) string { return filepath.Join(t.TempDir(), "store.db") }

func open(t testing.TB, path string) *Store {
	t.Helper()
	s, err := Open(path)
	must(t, err)
	t.Cleanup(func() { _ = s.Close() })
	return s
}

func creation(key string, size int) store.Commit {
	return store.Commit{
		ID: store.NewVersion(), Checks: []store.Check{{Key: key}},
		Writes: []store.Write{{Key: key, Value: make([]byte, size)}}, Events: [][]byte{[]byte(key)},
	}
}

func wantError(t *testing.T, err error, code fault.Code, words string) {
	t.Helper()
	if !fault.Is(err, code) || fault.IsRetryable(err) != (code == fault.Unavailable) || !strings.Contains(err.Error(), words) {
		t.Fatalf("got %v, want %v that says %q", err, code, words)
	}
}

func head(t *testing.T, s *Store) uint64 {
	t.Helper()
	_, log, err := s.Events(t.Context(), 0, 0, 0)
	must(t, err)
	return log.Head
}

// groups is how many groups of commits the store has ever synced.
func groups(t *testing.T, s *Store) (n uint64) {
	t.Helper()
	must(t, s.db.View(func(tx *bolt.Tx) error { n = tx.Bucket([]byte(walBucket)).Sequence(); return nil }))
	return n
}

func TestConformance(t *testing.T) {
	storetest.Run(t, func(t *testing.T) store.Store { return open(t, newPath(t)) })
}

func BenchmarkCommit(b *testing.B) { storetest.Benchmark(b, open(b, newPath(b))) }

func TestFileIsPrivateAndKeepsItsData(t *testing.T) {
	path := newPath(t)
	s, c := open(t, path), creation("a", 3)
	must(t, s.Commit(t.Context(), c))
	must(t, s.Close())
	s = open(t, path)
	if records, err := s.Get(t.Context(), 0, "a"); err != nil || records[0].Version != c.ID || head(t, s) != 1 {
		t.Errorf("reopened to %v, %v", records, err)
	}
	if info, err := os.Stat(path); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the file is %v: %v", info, err)
	}
}

func TestCommitsThatQueueDuringASyncShareTheNext(t *testing.T) {
	s := open(t, newPath(t))
	var wg sync.WaitGroup
	send := func(ctx context.Context, key string, want error) {
		wg.Go(func() {
			if err := s.Commit(ctx, creation(key, 0)); !errors.Is(err, want) {
				t.Errorf("%s gave %v, want %v", key, err, want)
			}
		})
	}
	// The writer is held up in delivering the first commit's hint.
	held, release := make(chan bool), make(chan bool)
	cancel := s.Subscribe(0, store.LogTopic, func(store.Wake) { held <- true; <-release })
	send(t.Context(), "first", nil)
	<-held
	cancel()
	impatient, giveUp := context.WithCancel(t.Context())
	gaveUp := make(chan error)
	go func() { gaveUp <- s.Commit(impatient, creation("abandoned", 0)) }()
	for i := range 20 {
		send(t.Context(), strconv.Itoa(i), nil)
		send(t.Context(), "first", store.ErrConflict)
	}
	testbed.Eventually(t, "all to queue", func() bool { return len(s.queue) == 41 })
	giveUp()
	if err := <-gaveUp; !errors.Is(err, context.Canceled) {
		t.Errorf("a commit abandoned in the queue gave %v", err)
	}
	close(release)
	wg.Wait()
	must(t, s.Commit(t.Context(), store.Commit{ID: 1, Checks: []store.Check{{Key: "abandoned"}}}))
	if syncs := groups(t, s); syncs != 2 || head(t, s) != 21 {
		t.Errorf("%d commits took %d syncs, want 21 in 2", head(t, s), syncs)
	}
}

func TestRecentIDsAreBounded(t *testing.T) {
	var recent recentIDs
	const last = 3*store.RecentCommits + 1
	for id := range store.Version(last) {
		recent.add(id + 1)
	}
	if !recent.has(last-store.RecentCommits+1) || recent.has(last-2*store.RecentCommits) {
		t.Errorf("remembers %d IDs", len(recent.young)+len(recent.old))
	}
}

func TestOpenNamesWhatIsInTheWay(t *testing.T) {
	path := newPath(t)
	s := open(t, path)
	_, err := Open(path)
	wantError(t, err, fault.Conflict, "another process")
	must(t, s.db.Update(func(tx *bolt.Tx) error {
		must(t, (&summary{Format: store.Format + 1}).save(tx))
		return tx.Bucket([]byte(metaBucket)).Put([]byte(formatKey), []byte(strconv.Itoa(store.Format+1)))
	}))
	must(t, s.Close())
	refusedUnchanged(t, path, fault.UnsupportedVersion, "format "+strconv.Itoa(store.Format+1))

	other, err := bolt.Open(newPath(t), 0o600, nil)
	must(t, err)
	path = other.Path()
	must(t, other.Update(func(tx *bolt.Tx) error { _, err := tx.CreateBucket([]byte("other")); return err }))
	must(t, other.Close())
	refusedUnchanged(t, path, fault.InvalidArgs, "another program")

	_, err = Open(filepath.Join(t.TempDir(), "missing", "store.db"))
	wantError(t, err, fault.NotFound, "folder")
}

func refusedUnchanged(t *testing.T, path string, code fault.Code, words string) {
	t.Helper()
	before, err := os.ReadFile(path)
	must(t, err)
	_, err = Open(path)
	wantError(t, err, code, words)
	if after, _ := os.ReadFile(path); !bytes.Equal(before, after) {
		t.Error("the file was changed")
	}
}

func TestDamagedFileIsRefusedWithoutACrash(t *testing.T) {
	path := newPath(t)
	s, c := open(t, path), store.Commit{ID: 1}
	for i := range uint64(500) {
		c.Writes = append(c.Writes, store.Write{Key: "key/" + store.Number(i), Value: make([]byte, 100)})
	}
	must(t, s.Commit(t.Context(), c))
	must(t, s.Close()) // which files the commit
	s = open(t, path)
	var used, root int
	page := s.db.Info().PageSize
	must(t, s.db.View(func(tx *bolt.Tx) error {
		used, root = int(tx.Size()), int(tx.Bucket(recordsOf(0)).Root())*page
		return nil
	}))
	must(t, s.Close())
	sound, err := os.ReadFile(path)
	must(t, err)
	noise := rand.NewChaCha8([32]byte{})
	for name, damage := range map[string]func([]byte) []byte{
		"text":        func([]byte) []byte { return []byte("not a database") },
		"cut in half": func(f []byte) []byte { return f[:used/2] },
		"first page":  func(f []byte) []byte { return f[:page] },
		"no headers":  func(f []byte) []byte { clear(f[:2*page]); return f },
		"zeroed page": func(f []byte) []byte { clear(f[root : root+page]); return f },
		"noisy page":  func(f []byte) []byte { _, _ = noise.Read(f[root+16 : root+page]); return f },
		"wrong signpost": func(f []byte) []byte {
			f[root+bytes.LastIndex(f[root:root+page], []byte("key/"))] = 'z'
			return f
		},
	} {
		t.Run(name, func(t *testing.T) {
			path := newPath(t)
			must(t, os.WriteFile(path, damage(bytes.Clone(sound[:used])), 0o600))
			refusedUnchanged(t, path, fault.Internal, "damaged")
		})
	}
}
