package seal

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/cluster"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/boltstore"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing/keyring"
	offline "github.com/yakgate/yakgate/signing/receipt"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

const (
	tenant = "acme"
	// part is the partition of the tests that need only one.
	part store.Partition = 3
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// rig is an installation whose store can be swapped under its gateways, as in a failover.
type rig struct {
	t       testing.TB
	current atomic.Pointer[boltstore.Store]
	commits atomic.Int64
	// promoted, if set, takes the store's place just before the next commit.
	promoted atomic.Pointer[boltstore.Store]
	// refuseTrims fails each commit that trims the log.
	refuseTrims atomic.Bool
	// Store is only there for the methods that no test calls.
	store.Store
	dataDir string
	keys    *keyring.Keyring
	written atomic.Int64
}

func newRig(t testing.TB) *rig {
	r := &rig{t: t, dataDir: t.TempDir()}
	expect.Must(keyring.Init(r.dataDir))
	r.keys = expect.Must(keyring.Open(r.dataDir, nil))
	r.current.Store(r.newStore())
	return r
}

func (r *rig) newStore() *boltstore.Store {
	s := expect.Must(boltstore.Open(filepath.Join(r.t.TempDir(), "store.db")))
	r.t.Cleanup(func() { _ = s.Close() })
	return s
}

func (r *rig) Get(ctx context.Context, p store.Partition, keys ...string) ([]store.Record, error) {
	return r.current.Load().Get(ctx, p, keys...)
}

func (r *rig) Scan(ctx context.Context, p store.Partition, keys store.Range) ([]store.Record, error) {
	return r.current.Load().Scan(ctx, p, keys)
}

func (r *rig) Events(ctx context.Context, p store.Partition, after uint64, limit int) ([]store.Event, store.Log, error) {
	return r.current.Load().Events(ctx, p, after, limit)
}

func (r *rig) Commit(ctx context.Context, c store.Commit) error {
	r.commits.Add(1)
	if c.TrimThrough > 0 && r.refuseTrims.Load() {
		return errors.New("the store refuses to trim")
	}
	if replica := r.promoted.Swap(nil); replica != nil {
		r.current.Store(replica)
	}
	return r.current.Load().Commit(ctx, c)
}

func (r *rig) Shared() bool { return true }

func (r *rig) Full() error { return r.current.Load().Full() }

func (r *rig) Subscribe(p store.Partition, topic string, wake func(store.Wake)) func() {
	return r.current.Load().Subscribe(p, topic, wake)
}

// backup copies the store, after edit, if not nil, has had its way with the commit
// that restores the partition part.
func (r *rig) backup(edit func(*store.Commit)) *boltstore.Store {
	ctx, clone := r.t.Context(), r.newStore()
	for p := range store.Partition(store.Partitions) {
		events, log, err := r.Events(ctx, p, 0, 1<<20)
		check(r.t, err)
		c := store.Commit{ID: store.NewVersion(), Partition: p, TrimThrough: log.Trimmed}
		for _, e := range events {
			c.Events = append(c.Events, e.Data)
		}
		if seal := expect.Must(r.Get(ctx, p, sealKey))[0]; seal.Version != 0 {
			c.Writes = []store.Write{{Key: sealKey, Value: seal.Value}}
		}
		if edit != nil && p == part {
			edit(&c)
		}
		if log.Head > 0 {
			check(r.t, clone.Commit(ctx, c))
		}
	}
	return clone
}

// tamper does what somebody who can write to the store could.
func (r *rig) tamper(edit func(*store.Commit)) { r.current.Store(r.backup(edit)) }

func (r *rig) append(p store.Partition, events ...*apiv1.Event) {
	check(r.t, store.Update(r.t.Context(), r, p, func(tx *store.Txn) error {
		for _, e := range events {
			audit.Append(tx, e)
		}
		return nil
	}))
}

// write appends events whose actors are "e1", "e2" and so on, across all calls.
func (r *rig) write(p store.Partition, n int) {
	events := make([]*apiv1.Event, n)
	for i := range events {
		events[i] = &apiv1.Event{Type: audit.AgentHello, TenantId: tenant, Actor: fmt.Sprint("e", r.written.Add(1))}
	}
	r.append(p, events...)
}

func (r *rig) log() store.Log {
	_, log, err := r.Events(r.t.Context(), part, 0, 1)
	check(r.t, err)
	return log
}

// gateway returns a Sealer with a folder of its own, unless c names one.
func (r *rig) gateway(c Config) *Sealer {
	if c.Store, c.Keys, c.TenantID = r, r.keys, tenant; c.Dir == "" {
		c.Dir = filepath.Join(r.t.TempDir(), "audit")
	}
	return New(c)
}

// twoMembers returns two gateways' views of one cluster, in which each owns some partition.
func (r *rig) twoMembers() (a, b *cluster.Cluster) {
	ctx := r.t.Context()
	for {
		a = cluster.New(cluster.Config{Store: r})
		b = cluster.New(cluster.Config{Store: r})
		check(r.t, errors.Join(a.Join(ctx), b.Join(ctx), a.Refresh(ctx)))
		if len(a.Owned()) > 0 && len(b.Owned()) > 0 {
			return a, b
		}
		a.Leave(ctx)
		b.Leave(ctx)
	}
}

// round does all the work of a partition's owner, on one gateway after another.
func (r *rig) round(gateways ...*Sealer) {
	r.t.Helper()
	for _, s := range gateways {
		for _, l := range s.partitions {
			check(r.t, l.trimRound(r.t.Context()))
		}
	}
}

func (r *rig) run(s *Sealer) (stop func()) {
	ctx, cancel := context.WithCancel(r.t.Context())
	var running sync.WaitGroup
	running.Go(func() {
		if err := s.Run(ctx); err != nil {
			r.t.Error(err)
		}
	})
	stop = func() { cancel(); running.Wait() }
	r.t.Cleanup(stop)
	return stop
}

func (r *rig) export(s *Sealer) []byte {
	r.t.Helper()
	var file bytes.Buffer
	check(r.t, s.Export(r.t.Context(), &file))
	return file.Bytes()
}

// verified is an export as its reader sees it. Events go by their actors.
type verified struct {
	*apiv1.VerifyReport
	kept, abandoned []string
}

func (r *rig) verify(file []byte) verified {
	r.t.Helper()
	var v verified
	var err error
	v.VerifyReport, err = offline.VerifyEvents(bytes.NewReader(file), r.keys.Pin(), func(e *apiv1.Event, abandoned bool) error {
		if abandoned {
			v.abandoned = append(v.abandoned, e.GetActor())
		} else {
			v.kept = append(v.kept, e.GetActor())
		}
		return nil
	})
	check(r.t, err)
	return v
}

// summary spells findings as "EDITED 3:5-5, ADDED".
func summary(report *apiv1.VerifyReport) string {
	var words []string
	for _, f := range report.GetFindings() {
		word := strings.TrimPrefix(f.GetKind().String(), "FINDING_KIND_")
		if f.GetFirst() != 0 {
			word += fmt.Sprintf(" %d:%d-%d", f.GetPartition(), f.GetFirst(), f.GetLast())
		}
		words = append(words, word)
	}
	return strings.Join(words, ", ")
}

// expect checks that a gateway's export is intact, and has these findings and events.
func (r *rig) expect(s *Sealer, findings string, kept, abandoned []string) {
	r.t.Helper()
	v := r.verify(r.export(s))
	if summary(v.VerifyReport) != findings || !v.GetIntact() || v.GetOk() != (findings == "") {
		r.t.Fatalf("want the findings %q, and got %v", findings, v.VerifyReport)
	}
	if !slices.Equal(v.kept, kept) || !slices.Equal(v.abandoned, abandoned) {
		r.t.Fatalf("kept %.300v\nwant %.300v\nabandoned %v\nwant      %v", fmt.Sprint(v.kept), fmt.Sprint(kept), v.abandoned, abandoned)
	}
}

// actors lists "e<first>" to "e<last>" for each pair, and the gateway for a 0.
func actors(bounds ...int) (names []string) {
	for len(bounds) > 0 {
		if bounds[0] == 0 {
			names, bounds = append(names, audit.ByGateway), bounds[1:]
			continue
		}
		for i := bounds[0]; i <= bounds[1]; i++ {
			names = append(names, fmt.Sprint("e", i))
		}
		bounds = bounds[2:]
	}
	return names
}

func files(s *Sealer) []string {
	return expect.Must(filepath.Glob(filepath.Join(s.config.Dir, "*", "*")))
}
