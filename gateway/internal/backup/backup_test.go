package backup

import (
	"bytes"
	"compress/gzip"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"maps"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"

	"google.golang.org/protobuf/encoding/protodelim"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/cluster"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/boltstore"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs/engine"
	"github.com/yakgate/yakgate/signing/keyring"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

const tenant = "tenant"

// busy is a partition in which neither a backup nor a restore writes anything of its own.
func busy() store.Partition { return store.PartitionOf(tenant)%(store.Partitions-1) + 1 }

func newKeys(t testing.TB) *keyring.Keyring {
	dir := t.TempDir()
	expect.Must(keyring.Init(dir))
	return expect.Must(keyring.Open(dir, nil))
}

func newStore(t testing.TB) store.Store {
	s := expect.Must(boltstore.Open(filepath.Join(t.TempDir(), "store.db")))
	t.Cleanup(func() { _ = s.Close() })
	return s
}

func commit(t testing.TB, s store.Store, c store.Commit) {
	t.Helper()
	c.ID = store.NewVersion()
	if err := s.Commit(context.Background(), c); err != nil {
		t.Error(err)
	}
}

func write(t testing.TB, s store.Store, keys *keyring.Keyring) []byte {
	t.Helper()
	var file bytes.Buffer
	if err := New(Config{Store: s, Keys: keys}).Write(t.Context(), access.Principal{TenantID: tenant}, &file); err != nil {
		t.Fatal(err)
	}
	return file.Bytes()
}

// small is a backup with one record and one event besides its own.
func small(t testing.TB, keys *keyring.Keyring) []byte {
	s := newStore(t)
	commit(t, s, store.Commit{Partition: busy(), Writes: []store.Write{{Key: "x/key", Value: []byte("value")}}, Events: [][]byte{[]byte("event")}})
	return write(t, s, keys)
}

func target(s store.Store, keys *keyring.Keyring) Target {
	return Target{
		Store: s, Keys: keys, TenantID: tenant,
		Jobs:       expect.Must(engine.New(engine.Config{Store: s, Fleet: fleet.NewDirectory(s, nil), Keys: keys})),
		VoidTokens: func(context.Context) (int, error) { return 0, nil },
	}
}

func contents(t *testing.T, s store.Store, p store.Partition) map[string]string {
	all := map[string]string{}
	for _, r := range expect.Must(s.Scan(t.Context(), p, store.Range{Limit: 1000})) {
		all[r.Key] = string(r.Value)
	}
	events, log, err := s.Events(t.Context(), p, 0, 1000)
	if err != nil {
		t.Fatal(err)
	}
	for _, e := range events {
		all[fmt.Sprint("event ", e.Seq)] = string(e.Data)
	}
	all["log"] = fmt.Sprint(log)
	return all
}

func unzip(file []byte) []byte {
	_, zipped, _ := bytes.Cut(file, []byte("\n"))
	return expect.Must(io.ReadAll(expect.Must(gzip.NewReader(bytes.NewReader(zipped)))))
}

func zip(entries []byte) []byte {
	file := bytes.NewBufferString(fmt.Sprintf(firstLine, format))
	w := expect.Must(gzip.NewWriterLevel(file, gzip.NoCompression))
	expect.Must(w.Write(entries))
	_ = w.Close() // a buffer takes everything
	return file.Bytes()
}

func TestRestoreBringsBackRecordsAndTheLogWithItsNumbers(t *testing.T) {
	t.Parallel()
	keys, from, to := newKeys(t), newStore(t), newStore(t)
	c := store.Commit{Partition: busy(), TrimThrough: 40, Writes: []store.Write{{Key: "x/empty"}, {Key: "x/\x00\xff", Value: bytes.Repeat([]byte{0xff}, 5<<20)}}}
	for i := range 2*batch + 1 {
		c.Writes, c.Events = append(c.Writes, store.Write{Key: fmt.Sprint("x/", i), Value: fmt.Append(nil, i)}), append(c.Events, fmt.Append(nil, i))
	}
	commit(t, from, c)
	allTrimmed := busy()%(store.Partitions-1) + 1
	commit(t, from, store.Commit{Partition: allTrimmed, TrimThrough: 7})

	report := expect.Must(Restore(t.Context(), bytes.NewReader(write(t, from, keys)), target(to, keys)))
	if report.GetRecords() != uint64(len(c.Writes)) || report.GetEvents() != uint64(len(c.Events))+1 {
		t.Errorf("the report is %v", report)
	}
	for p := range store.Partition(store.Partitions) {
		if p != store.PartitionOf(tenant) && !maps.Equal(contents(t, from, p), contents(t, to, p)) {
			t.Errorf("partition %d differs", p)
		}
	}
	if err := CheckFinished(t.Context(), to); err != nil {
		t.Error(err)
	}
}

func TestOnlyARestoreWithHoldPausesBatchesBeforeTheStoreIsServed(t *testing.T) {
	t.Parallel()
	keys := newKeys(t)
	file := small(t, keys)
	for _, hold := range []bool{false, true} {
		to, paused := target(newStore(t), keys), false
		to.Hold, to.PauseBatches = hold, func(ctx context.Context, _ string) error {
			paused = CheckFinished(ctx, to.Store) != nil
			return nil
		}
		if expect.Must(Restore(t.Context(), bytes.NewReader(file), to)); paused != hold {
			t.Errorf("with hold %t, batches were paused: %t", hold, paused)
		}
	}
}

func TestBackupLeavesOutTheGatewaysThatWereAlive(t *testing.T) {
	t.Parallel()
	keys, from, to := newKeys(t), newStore(t), newStore(t)
	if err := cluster.New(cluster.Config{Store: shared{from}}).Join(t.Context()); err != nil {
		t.Fatal(err)
	}
	expect.Must(Restore(t.Context(), bytes.NewReader(write(t, from, keys)), target(to, keys)))
	for s, want := range map[store.Store]int{from: 1, to: 0} {
		if got := expect.Must(s.Scan(t.Context(), store.System, store.Range{Limit: 10})); len(got) != want {
			t.Errorf("the system partition has %d records, want %d", len(got), want)
		}
	}
}

type shared struct{ store.Store }

func (shared) Shared() bool { return true }

func TestBackupDuringCommitsShowsAPartitionAtOneInstant(t *testing.T) {
	t.Parallel()
	keys, from, to := newKeys(t), newStore(t), newStore(t)
	step := func(n int) {
		c := store.Commit{Partition: busy(), Events: [][]byte{{1}}}
		for i := range 2 * batch {
			c.Writes = append(c.Writes, store.Write{Key: fmt.Sprint("x/", i), Value: fmt.Append(nil, n)})
		}
		commit(t, from, c)
	}
	step(1)
	ctx, stop := context.WithCancel(t.Context())
	var writer sync.WaitGroup
	writer.Go(func() {
		for n := 2; n < 500 && ctx.Err() == nil; n++ {
			step(n)
		}
	})
	file := write(t, from, keys)
	stop()
	writer.Wait()

	expect.Must(Restore(t.Context(), bytes.NewReader(file), target(to, keys)))
	_, log, err := to.Events(t.Context(), busy(), 0, 1)
	records := expect.Must(to.Scan(t.Context(), busy(), store.Range{Limit: 1000}))
	if err != nil || len(records) != 2*batch {
		t.Fatalf("%d records, and %v", len(records), err)
	}
	for _, r := range records {
		if string(r.Value) != strconv.FormatUint(log.Head, 10) {
			t.Fatalf("%s is of commit %s, and the log of commit %d", r.Key, r.Value, log.Head)
		}
	}
}

func TestBackupThatIsCutAnywhereIsRefused(t *testing.T) {
	t.Parallel()
	keys := newKeys(t)
	file := small(t, keys)
	for n := range file {
		if err := Check(bytes.NewReader(file[:n]), keys); !fault.Is(err, fault.InvalidArgs) {
			t.Fatalf("cut to %d of %d bytes: %v", n, len(file), err)
		}
	}
}

func TestBadBackupsAreRefusedWithCauseAndRemedy(t *testing.T) {
	t.Parallel()
	keys := newKeys(t)
	file := small(t, keys)
	entries := unzip(file)
	if err := Check(bytes.NewReader(zip(entries)), keys); err != nil {
		t.Fatal(err)
	}
	var newerStore bytes.Buffer
	expect.Must(protodelim.MarshalTo(&newerStore, &recordv1.BackupEntry{Entry: &recordv1.BackupEntry_Header{Header: &recordv1.BackupHeader{StoreFormat: store.Format + 1}}}))
	for name, c := range map[string]struct {
		file []byte
		code fault.Code
		want string
	}{
		"empty":             {nil, fault.InvalidArgs, "`yakgate backup` makes one"},
		"another file":      {[]byte("{\"address\": \"\"}\n"), fault.InvalidArgs, "not a backup"},
		"newer file":        {bytes.Replace(file, []byte("backup 1"), []byte("backup 2"), 1), fault.UnsupportedVersion, "format 2, and this yakgate reads up to 1; upgrade"},
		"newer store":       {zip(newerStore.Bytes()), fault.UnsupportedVersion, fmt.Sprint("store of format ", store.Format+1)},
		"other credentials": {small(t, newKeys(t)), fault.Unauthorized, "other credentials; put the credentials/ folder"},
		"edited":            {zip(bytes.Replace(entries, []byte("value"), []byte("VALUE"), 1)), fault.InvalidArgs, "MAC does not match"},
		"no header":         {zip(entries[1+entries[0]:]), fault.InvalidArgs, "no header"},
		"two in one":        {zip(bytes.Repeat(entries, 2)), fault.InvalidArgs, "does not end after its MAC"},
		"huge entry":        {zip(binary.AppendUvarint(nil, entryBytes+1)), fault.InvalidArgs, "an entry claims"},
	} {
		if err := Check(bytes.NewReader(c.file), keys); !fault.Is(err, c.code) || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: got %v, want %s with %q", name, err, c.code, c.want)
		}
	}
}

func TestRestoreLeavesAStoreThatIsNotEmptyAsItWas(t *testing.T) {
	t.Parallel()
	keys := newKeys(t)
	file := small(t, keys)
	for name, c := range map[string]store.Commit{
		"a record":      {Partition: store.Partitions - 1, Writes: []store.Write{{Key: "x"}}},
		"a trimmed log": {Partition: store.Partitions - 1, TrimThrough: 1},
	} {
		to := newStore(t)
		commit(t, to, c)
		if _, err := Restore(t.Context(), bytes.NewReader(file), target(to, keys)); !fault.Is(err, fault.WrongState) {
			t.Errorf("%s: %v", name, err)
		}
		for p := range store.Partition(store.Partitions - 1) {
			if got := contents(t, to, p); len(got) != 1 {
				t.Errorf("%s: partition %d has %v", name, p, got)
			}
		}
	}
}

func TestStoreIsNotServedAfterARestoreThatWasCutShort(t *testing.T) {
	t.Parallel()
	keys, s := newKeys(t), newStore(t)
	to := target(s, keys)
	to.VoidTokens = func(context.Context) (int, error) { return 0, errors.New("the disk is full") }
	if _, err := Restore(t.Context(), bytes.NewReader(small(t, keys)), to); err == nil || !strings.Contains(err.Error(), "empty it and restore again") {
		t.Errorf("the restore says %v", err)
	}
	if err := CheckFinished(t.Context(), s); !fault.Is(err, fault.WrongState) {
		t.Errorf("the store is open for service: %v", err)
	}
}

// FuzzRead reads its input as a file, and as a file's entries, which the fuzzer
// could not reach through the compression's checksum.
func FuzzRead(f *testing.F) {
	keys := newKeys(f)
	file := small(f, keys)
	entries := unzip(file)
	f.Add(file)
	f.Add(entries)
	f.Add(binary.AppendUvarint(nil, 1<<62))
	f.Fuzz(func(t *testing.T, data []byte) {
		// Each fuzzing process has keys of its own, so a seed gets its header.
		for _, candidate := range [][]byte{data, zip(data), zip(append(entries[:1+entries[0]:1+entries[0]], data...))} {
			var seen bytes.Buffer
			err := read(bytes.NewReader(candidate), keys, func(e *recordv1.BackupEntry) error {
				_, err := protodelim.MarshalTo(&seen, e)
				return err
			})
			if err == nil && (!bytes.HasPrefix(entries, seen.Bytes()) || !bytes.Contains(seen.Bytes(), []byte("value"))) {
				t.Fatal("entries without a MAC from these credentials were accepted")
			}
			if err != nil && (fault.Is(err, fault.Internal) || fault.IsRetryable(err)) {
				t.Fatalf("the refusal does not blame the file: %v", err)
			}
		}
	})
}
