package pages

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	bolt "go.etcd.io/bbolt"

	"github.com/yakgate/yakgate/test/testbed/expect"
)

// churn fills a database as bbolt really does, with splits, merges, large values and nested buckets.
// It calls check after each transaction.
func churn(t testing.TB, transactions, changes int, check func(db *bolt.DB, file []byte)) {
	random := rand.New(rand.NewPCG(1, 2))
	db := expect.Must(bolt.Open(filepath.Join(t.TempDir(), "db"), 0o600, &bolt.Options{NoSync: true, NoFreelistSync: true, PageSize: 1024}))
	defer db.Close()
	for n := range transactions {
		expect.OK(db.Update(func(tx *bolt.Tx) error {
			for range random.IntN(changes) {
				b := expect.Must(tx.CreateBucketIfNotExists([]byte{'a' + byte(random.IntN(2))}))
				if random.IntN(20) == 0 {
					b = expect.Must(b.CreateBucketIfNotExists(fmt.Append(nil, "nested", random.IntN(5))))
					expect.Must(b.NextSequence())
				}
				key := fmt.Appendf(nil, "key/%04d", random.IntN(2000))
				switch {
				case n/20%2 == 0 || random.IntN(4) == 0:
					expect.OK(b.Put(key, make([]byte, random.IntN(1<<random.IntN(12)))))
				default: // Deleting runs of keys empties pages.
					for range random.IntN(30) {
						if found, _ := b.Cursor().Seek(key); bytes.HasPrefix(found, []byte("key/")) {
							expect.OK(b.Delete(found))
						}
					}
				}
			}
			return nil
		}))
		expect.OK(db.View(func(tx *bolt.Tx) error {
			check(db, expect.Must(os.ReadFile(db.Path()))[:tx.Size()])
			return nil
		}))
	}
}

func walk(file []byte) (entries, problems []string, err error) {
	problems, err = Walk(bytes.NewReader(file), int64(len(file)), func(e Entry) error {
		entries = append(entries, fmt.Sprint(e.Path, string(e.Key), len(e.Value), e.Sequence))
		return nil
	})
	return entries, problems, err
}

func entriesOf(b *bolt.Bucket, path []string) (entries []string) {
	expect.OK(b.ForEach(func(key, value []byte) error {
		if inner := b.Bucket(key); inner != nil {
			entries = append(entries, fmt.Sprint(path, string(key), 0, inner.Sequence()))
			entries = append(entries, entriesOf(inner, append(slices.Clone(path), string(key)))...)
		} else {
			entries = append(entries, fmt.Sprint(path, string(key), len(value), 0))
		}
		return nil
	}))
	return entries
}

func TestASoundFileHasNoProblemAndReadsAsInBolt(t *testing.T) {
	churn(t, 80, 150, func(db *bolt.DB, file []byte) {
		got, problems, err := walk(file)
		expect.OK(db.View(func(tx *bolt.Tx) error {
			if want := entriesOf(tx.Cursor().Bucket(), nil); err != nil || problems != nil || !slices.Equal(got, want) {
				t.Fatalf("got %d of %d entries, the problems %q and %v", len(got), len(want), problems, err)
			}
			return nil
		}))
	})
}

func sample(t testing.TB) (last []byte) {
	churn(t, 3, 80, func(_ *bolt.DB, file []byte) { last = file })
	return last
}

// The process dies if bbolt opens a file that it cannot handle.
func TestBoltCanOpenAndChangeWhateverHasNoProblem(t *testing.T) {
	sound, path := sample(t), filepath.Join(t.TempDir(), "db")
	random, refused := rand.New(rand.NewPCG(3, 4)), 0
	const flips = 600
	for range flips {
		file := bytes.Clone(sound)
		// The structure is at the start of each page.
		file[1024*random.IntN(len(file)/1024)+random.IntN(80)] ^= 1 << random.IntN(8)
		if _, problems, err := walk(file); err != nil || problems != nil {
			refused++
			continue
		}
		expect.OK(os.WriteFile(path, file, 0o600))
		db := expect.Must(bolt.Open(path, 0o600, &bolt.Options{NoSync: true, NoGrowSync: true, NoFreelistSync: true}))
		expect.OK(db.Update(func(tx *bolt.Tx) error {
			entriesOf(tx.Cursor().Bucket(), nil)
			return expect.Must(tx.CreateBucketIfNotExists([]byte("new"))).Put([]byte("key"), nil)
		}))
		expect.OK(db.Close())
	}
	if refused == 0 || refused == flips {
		t.Errorf("%d of %d files were refused", refused, flips)
	}
}

func TestADamagedMetaPageIsAProblemAndOneWrongBitLosesNothing(t *testing.T) {
	sound := sample(t)
	want, _, _ := walk(sound)
	for _, page := range []int{0, 1024} {
		file := bytes.Clone(sound)
		file[page+headerBytes+48] ^= 4
		if got, problems, err := walk(file); err != nil || len(problems) != 1 || !slices.Equal(got, want) {
			t.Errorf("with one wrong bit, got %d of %d entries, %q and %v", len(got), len(want), problems, err)
		}
		clear(file[page:][:100])
		if got, problems, err := walk(file); err != nil || len(problems) == 0 || len(got) == 0 {
			t.Errorf("without the page, got %d entries, %q and %v", len(got), problems, err)
		}
	}
}

func FuzzWalkEndsWithoutAPanic(f *testing.F) {
	sound := sample(f)
	f.Add(uint32(2048), []byte{2, 0, 0, 0, 0, 0, 0, 0, 1, 0, 1, 0})
	f.Add(uint32(len(sound)-1024), []byte{0xff})
	f.Fuzz(func(t *testing.T, at uint32, patch []byte) {
		file := bytes.Clone(sound)
		copy(file[int(at)%len(file):], patch)
		if _, problems, _ := walk(file); len(problems) > mostProblems {
			t.Errorf("got %d problems", len(problems))
		}
	})
}
