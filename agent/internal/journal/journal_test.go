package journal

import (
	"bytes"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"sync"
	"testing"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/test/testbed"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, path string) *Journal {
	t.Helper()
	j, err := Open(path, slog.New(slog.DiscardHandler))
	check(t, err)
	t.Cleanup(func() { _ = j.Close() })
	return j
}

func get(t *testing.T, b *Namespace, id string) *Entry {
	t.Helper()
	e, err := b.Get(id)
	check(t, err)
	return e
}

func entry(delivered bool) *Entry {
	return &Entry{Digest: []byte("digest"), Lane: "lane", StartedAt: time.Now().UTC().Round(0), Delivered: delivered}
}

func TestWhatAgentsPutAtOnceIsOnDiskAndKeptApart(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "j")
	j := open(t, path)
	var agents sync.WaitGroup
	for i := range 20 {
		agents.Go(func() {
			if err := j.Namespace(fmt.Sprint(i)).Put("job", &Entry{Lane: fmt.Sprint(i)}); err != nil {
				t.Error(err)
			}
		})
	}
	agents.Wait()
	data, err := os.ReadFile(path)
	check(t, err)
	check(t, os.WriteFile(path+"-crashed", data, 0o600))
	j = open(t, path+"-crashed")
	for i := range 20 {
		found, err := j.Namespace(fmt.Sprint(i)).Unsettled()
		if err != nil || len(found) != 1 || get(t, j.Namespace(fmt.Sprint(i)), found[0]).Lane != fmt.Sprint(i) {
			t.Fatalf("agent %d has %v, %v", i, found, err)
		}
	}
}

func TestAnAsyncWriteIsSeenAtOnceAndSavedByClose(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "j")
	j := open(t, path)
	done := entry(true)
	check(t, j.Namespace("a").Put("done", entry(false)))
	check(t, j.Namespace("a").Put("gone", entry(false)))
	j.Namespace("a").PutAsync("done", done)
	j.Namespace("a").PutAsync("gone", nil)
	for range 2 {
		b := j.Namespace("a")
		if found, err := b.Unsettled(); len(found) != 0 || err != nil || !reflect.DeepEqual(get(t, b, "done"), done) || get(t, b, "gone") != nil {
			t.Fatalf("got %v, %v, %v", found, err, get(t, b, "done"))
		}
		check(t, j.Close())
		j = open(t, path)
	}
}

func TestAFullJournalSaysSoKeepsTheWriteAndRecovers(t *testing.T) {
	t.Parallel()
	j := open(t, filepath.Join(t.TempDir(), "j"))
	limit := func(size int) {
		j.fileMu.Lock()
		defer j.fileMu.Unlock()
		j.file.db.MaxSize = size
	}
	limit(64 << 10)
	b, big := j.Namespace("a"), &Entry{Unacked: []Event{{Message: make([]byte, 1<<20)}}}
	if err := b.Put("job", big); !fault.IsRetryable(err) || !strings.Contains(err.Error(), j.path) || b.Err() == nil || get(t, b, "job") != big {
		t.Fatalf("Put gave %v, and Err %v", err, b.Err())
	}
	limit(0)
	if !testing.Short() {
		testbed.Eventually(t, "the journal to recover", func() bool { return b.Err() == nil })
	}
	check(t, j.Close())
	if get(t, open(t, j.path).Namespace("a"), "job") == nil {
		t.Fatal("the write was dropped")
	}
}

func TestASweepForgetsOldJobsAndSaysSinceWhenItIsComplete(t *testing.T) {
	t.Parallel()
	j := open(t, filepath.Join(t.TempDir(), "j"))
	b, cutoff := j.Namespace("a"), time.Now().Add(time.Hour)
	for i := range 2*sweepBatch + 1 {
		b.PutAsync(fmt.Sprint(i), entry(i%9 != 0))
	}
	b.PutAsync("new", &Entry{StartedAt: cutoff})
	check(t, j.Close())
	j = open(t, j.path)
	check(t, j.sweep(cutoff))
	b = j.Namespace("a")
	for i := range 2*sweepBatch + 1 {
		if get(t, b, fmt.Sprint(i)) != nil {
			t.Fatalf("job %d is still there", i)
		}
	}
	if since, err := b.CompleteSince(); err != nil || !since.Equal(cutoff) || get(t, b, "new") == nil {
		t.Fatalf("complete since %s, %v", since, err)
	}
}

func filled(t *testing.T) (path string, data []byte) {
	path = filepath.Join(t.TempDir(), "j")
	j := open(t, path)
	for i := range 200 {
		j.Namespace("a").PutAsync(fmt.Sprint(i), entry(i%2 == 0))
	}
	check(t, j.Close())
	data, err := os.ReadFile(path)
	check(t, err)
	return path, data
}

func TestADamagedFileIsSetAsideLoudly(t *testing.T) {
	t.Parallel()
	path, sound := filled(t)
	meta := 2 * os.Getpagesize()
	noise := make([]byte, len(sound))
	_, _ = rand.NewChaCha8([32]byte{1}).Read(noise)
	for name, data := range map[string][]byte{
		"noise":        noise,
		"a few bytes":  []byte("junk"),
		"cut short":    sound[:meta+meta],
		"noisy pages":  append(bytes.Clone(sound[:meta]), noise[meta:]...),
		"zeroed pages": append(bytes.Clone(sound[:meta]), make([]byte, len(sound)-meta)...),
		"a bit flip":   bytes.ReplaceAll(sound, []byte(`"lane":"lane"`), []byte(`"lane":"lame"`)),
	} {
		check(t, os.WriteFile(path, data, 0o600))
		var log bytes.Buffer
		before := time.Now()
		j, err := Open(path, slog.New(slog.NewTextHandler(&log, nil)))
		if err != nil {
			t.Fatalf("%s: %v", name, err)
		}
		kept, _ := os.ReadFile(path + ".damaged")
		if since, _ := j.Namespace("a").CompleteSince(); since.Before(before) || !bytes.Equal(kept, data) || !strings.Contains(log.String(), "level=ERROR") {
			t.Errorf("%s: complete since %s, and logged %q", name, since, &log)
		}
		check(t, j.Namespace("a").Put("job", entry(false)))
		check(t, j.Close())
	}
}

func TestDamageWhileItIsOpenIsNoCrash(t *testing.T) {
	t.Parallel()
	path, _ := filled(t)
	b := open(t, path).Namespace("a")
	check(t, os.Truncate(path, int64(2*os.Getpagesize())))
	if e := get(t, b, "1"); e != nil {
		t.Fatalf("got %v", e)
	}
	check(t, b.Put("job", entry(false)))
}

func TestANewerFormatIsRefusedAndLeftAlone(t *testing.T) {
	t.Parallel()
	j := open(t, filepath.Join(t.TempDir(), "j"))
	check(t, j.file.db.Update(func(tx *bolt.Tx) error { return tx.Bucket([]byte(metaBucket)).Put([]byte(formatKey), []byte("2")) }))
	check(t, j.Close())
	for range 2 {
		if _, err := Open(j.path, nil); !fault.Is(err, fault.UnsupportedVersion) {
			t.Fatalf("got %v", err)
		}
	}
}

func FuzzAStoredEntryDecodesOrIsDamage(f *testing.F) {
	value, _ := encode(entry(true))
	f.Add(value)
	f.Fuzz(func(t *testing.T, value []byte) {
		if e, err := decode(value); (e == nil) != isDamage(err) {
			t.Fatalf("got %v, %v", e, err)
		}
	})
}
