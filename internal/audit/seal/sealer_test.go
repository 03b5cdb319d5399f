package seal

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/audit/archive"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	offline "github.com/yakgate/yakgate/signing/receipt"
	"github.com/yakgate/yakgate/test/testbed"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func TestRoundsAppendToOneFileAndIdleOnesWriteNothing(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	s := r.gateway(Config{})
	r.expect(s, "", nil, nil)
	for _, n := range []int{1, 2, 2500, 1} {
		r.write(part, n)
		r.round(s)
	}
	commits := r.commits.Load()
	r.round(s, s)
	r.expect(s, "", actors(1, 2504), nil)
	if len(files(s)) != 1 || r.commits.Load() != commits {
		t.Fatalf("the folder has %v, and %d commits were made while idle", files(s), r.commits.Load()-commits)
	}
}

func TestRunSealsInTheBackgroundAndOnceMoreWhenItStops(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	s := r.gateway(Config{Interval: time.Hour})
	r.write(store.Partitions-1, 2)
	stop := r.run(s)
	testbed.Eventually(t, "the first round", func() bool { return expect.Must(s.Status(t.Context())).GetUnsealed() == 0 })
	r.write(part, 3)
	if status := expect.Must(s.Status(t.Context())); status.GetUnsealed() != 3 || status.GetEvents() != 5 {
		t.Fatalf("got %v", status)
	}
	stop()
	if status := expect.Must(s.Status(t.Context())).GetPartitions()[part]; status.GetSealed() != 3 || status.GetArchived() != 3 {
		t.Fatalf("got %v", status)
	}
}

func TestOnlyOwnedPartitionsAreSealedUntilAnExport(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	self, peer := r.twoMembers()
	s := r.gateway(Config{Cluster: self, Interval: 5 * time.Millisecond})
	r.write(self.Owned()[0], 2)
	r.write(peer.Owned()[0], 3)
	stop := r.run(s)
	unsealed := func() uint64 { return expect.Must(s.Status(t.Context())).GetUnsealed() }
	testbed.Eventually(t, "the owned partition to be sealed", func() bool { return unsealed() <= 3 })
	stop()
	if got := unsealed(); got != 3 {
		t.Fatalf("%d events are unsealed, want the peer's 3", got)
	}
	if v := r.verify(r.export(s)); !v.GetOk() || len(v.kept) != 5 {
		t.Fatalf("got %v", v.VerifyReport)
	}
}

func TestRunFillsTheFolderInAPeersPartitionAndTrimsOnlyItsOwn(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	self, peer := r.twoMembers()
	own, theirs := self.Owned()[0], peer.Owned()[0]
	s := r.gateway(Config{Cluster: self, Interval: 5 * time.Millisecond, Retention: time.Nanosecond})
	stop := r.run(s)
	r.write(own, 2)
	r.write(theirs, 3)
	check(t, r.gateway(Config{}).partitions[theirs].sealRound(t.Context()))
	status := func(p store.Partition) *apiv1.AuditPartition {
		return expect.Must(s.Status(t.Context())).GetPartitions()[p]
	}
	testbed.Eventually(t, "the folder to be filled", func() bool { return status(theirs).GetArchived() == 3 })
	testbed.Eventually(t, "the owned partition to be trimmed", func() bool { return status(own).GetTrimmed() == 2 })
	stop()
	if got := status(theirs); got.GetTrimmed() != 0 {
		t.Fatalf("the peer's partition is %v", got)
	}
}

func TestStatusShowsAFailureForAsLongAsItLasts(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.refuseTrims.Store(true)
	r.write(part, 2)
	s := r.gateway(Config{Interval: 2 * time.Millisecond, Retention: time.Nanosecond})
	r.run(s)
	problem := func() string { return expect.Must(s.Status(t.Context())).GetPartitions()[part].GetProblem() }
	testbed.Eventually(t, "trimming to fail", func() bool { return problem() != "" })
	before := r.commits.Load()
	testbed.Eventually(t, "more tries", func() bool {
		if got := problem(); !strings.Contains(got, "refuses to trim") {
			t.Fatalf("the status says %q while trimming still fails", got)
		}
		return r.commits.Load() >= before+40
	})
	r.refuseTrims.Store(false)
	testbed.Eventually(t, "the problem to be cleared", func() bool { return problem() == "" })
}

func TestACrashInMidWriteLosesAndRepeatsNothing(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	s := r.gateway(Config{})
	r.write(part, 2)
	r.round(s)
	r.write(part, 2)
	r.round(s)
	path := files(s)[0]
	whole := expect.Must(os.ReadFile(path))
	for size := 0; size < len(whole); size += 97 {
		dir := t.TempDir()
		check(t, os.Mkdir(filepath.Join(dir, "03"), 0o700))
		check(t, os.WriteFile(filepath.Join(dir, "03", filepath.Base(path)), whole[:size], 0o600))
		r.expect(r.gateway(Config{Dir: dir}), "", actors(1, 4), nil)
	}
}

func TestRetentionDropsOnlyOldEventsAndTheExportKeepsThem(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	s := r.gateway(Config{Retention: time.Hour})
	old := timestamppb.New(time.Now().Add(-2 * time.Hour))
	r.append(part, &apiv1.Event{Actor: "old", Time: old}, &apiv1.Event{Actor: "old", Time: old})
	r.write(part, 2)
	r.round(s)
	if log := r.log(); log.Trimmed != 2 {
		t.Fatalf("the log is %+v", log)
	}
	r.expect(s, "", append([]string{"old", "old"}, actors(1, 2)...), nil)
}

func TestAnEventFromTheFutureDoesNotHoldUpRetention(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.append(part, &apiv1.Event{Time: timestamppb.New(time.Now().AddDate(10, 0, 0))})
	if r.round(r.gateway(Config{Retention: time.Nanosecond})); r.log().Trimmed != 1 {
		t.Fatalf("the log is %+v", r.log())
	}
}

func TestNothingIsDroppedWhileTheFolderCannotBeWritten(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	blocked := filepath.Join(t.TempDir(), "audit")
	check(t, os.Symlink("unmounted", blocked))
	s := r.gateway(Config{Dir: blocked, Retention: time.Nanosecond})
	r.write(part, 3)
	for range 2 {
		if err := s.partitions[part].trimRound(t.Context()); !fault.Is(err, fault.Unavailable) || r.log().Trimmed != 0 {
			t.Fatalf("got %v, and the log is %+v", err, r.log())
		}
	}
	if problem := expect.Must(s.Status(t.Context())).GetPartitions()[part].GetProblem(); !strings.Contains(problem, "audit folder") {
		t.Fatalf("the status says %q", problem)
	}
	check(t, os.Remove(blocked))
	if r.round(s); r.log().Trimmed != 3 {
		t.Fatalf("the log is %+v", r.log())
	}
	r.expect(s, "", actors(1, 3), nil)
}

// spoil changes one event of a file and leaves its size.
func spoil(t *testing.T, path string, event int) {
	lines := bytes.SplitAfter(expect.Must(os.ReadFile(path)), []byte("\n"))
	lines[1+event][len(`{"event":"`)+4] ^= 1
	check(t, os.WriteFile(path, bytes.Join(lines, nil), 0o600))
}

func TestADamagedFileIsWrittenAgainBeforeItsEventsAreDropped(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	first := r.gateway(Config{})
	r.write(part, 3)
	r.round(first)
	spoil(t, files(first)[0], 2)
	if got := summary(r.verify(r.export(first)).VerifyReport); got != "EDITED 3:2-2" {
		t.Fatalf("the export of a damaged folder gives %q", got)
	}
	s := r.gateway(Config{Dir: first.config.Dir, Retention: time.Nanosecond})
	r.round(s)
	r.expect(s, "", actors(1, 3), nil)
	if status := expect.Must(s.Status(t.Context())).GetPartitions()[part]; status.GetTrimmed() != 3 || !strings.Contains(status.GetProblem(), "is damaged") {
		t.Fatalf("got %v", status)
	}
	r.expect(r.gateway(Config{Dir: first.config.Dir}), "", actors(1, 3), nil)
}

func TestADeletedFileIsWrittenAgainFromTheStore(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	var s *Sealer
	dir := t.TempDir()
	for range 3 {
		s = r.gateway(Config{Dir: dir})
		r.write(part, 2)
		r.round(s)
	}
	for _, path := range files(s) {
		check(t, os.Remove(path))
		r.expect(s, "", actors(1, 6), nil)
	}
}

func TestEachGatewayFillsAFolderOfItsOwn(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	a, b := r.gateway(Config{Retention: time.Nanosecond}), r.gateway(Config{})
	r.write(part, 1500)
	check(t, a.partitions[part].sealRound(t.Context()))
	check(t, b.partitions[part].folderRound(t.Context()))
	r.round(a)
	r.write(part, 5)
	r.expect(b, "", actors(1, 1505), nil)
	r.expect(a, "", actors(1, 1505), nil)
}

func TestALateGatewaySaysWhatItLacksUntilItIsCopiedIn(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	early, late := r.gateway(Config{Retention: time.Nanosecond}), r.gateway(Config{})
	r.write(part, 5)
	r.round(early)
	r.write(part, 2)
	check(t, early.partitions[part].sealRound(t.Context()))
	r.expect(late, "MISSING 3:1-5", actors(6, 7), nil)
	if status := expect.Must(late.Status(t.Context())).GetPartitions()[part]; status.GetMissing() != 5 {
		t.Fatalf("got %v", status)
	}
	check(t, os.CopyFS(late.config.Dir, os.DirFS(early.config.Dir)))
	r.expect(late, "", actors(1, 7), nil)
}

func TestGatewaysThatAllSealAtOnceAgree(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	shared := t.TempDir()
	gateways := []*Sealer{
		r.gateway(Config{Dir: shared, Interval: 5 * time.Millisecond}),
		r.gateway(Config{Dir: shared, Interval: 7 * time.Millisecond}),
		r.gateway(Config{Interval: 6 * time.Millisecond}),
	}
	var stops []func()
	for _, s := range gateways {
		stops = append(stops, r.run(s))
	}
	for range 40 {
		r.write(part, 3)
	}
	for _, stop := range stops {
		stop()
	}
	for _, s := range gateways {
		r.expect(s, "", actors(1, 120), nil)
	}
}

// paused is a store in which something else happens just before the next commit.
type paused struct {
	store.Store
	meanwhile func()
}

func (p *paused) Commit(ctx context.Context, c store.Commit) error {
	if meanwhile := p.meanwhile; meanwhile != nil {
		p.meanwhile = nil
		meanwhile()
	}
	return p.Store.Commit(ctx, c)
}

func TestAStaleOwnerCannotMoveTheSealBack(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	stale, successor := r.gateway(Config{}), r.gateway(Config{})
	stale.config.Store = &paused{r, func() {
		r.write(part, 3)
		r.round(successor)
	}}
	r.write(part, 2)
	r.round(stale)
	if status := expect.Must(stale.Status(t.Context())); status.GetUnsealed() != 0 {
		t.Fatalf("got %v", status.GetPartitions()[part])
	}
	r.expect(stale, "", actors(1, 5), nil)
}

// stalled is a store in which something else happens just before the next read of a record.
type stalled struct {
	store.Store
	meanwhile func()
}

func (s *stalled) Get(ctx context.Context, p store.Partition, keys ...string) ([]store.Record, error) {
	if meanwhile := s.meanwhile; meanwhile != nil && p == part {
		s.meanwhile = nil
		meanwhile()
	}
	return s.Store.Get(ctx, p, keys...)
}

func TestAnExportHasWhatAPeerMovesToTheSharedFolderMeanwhile(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	owner := r.gateway(Config{Retention: time.Nanosecond})
	exporter := r.gateway(Config{Dir: owner.config.Dir})
	r.write(part, 2)
	r.round(owner)
	r.write(part, 3)
	// The exporter has listed the folder by then, and has yet to read the seal.
	exporter.config.Store = &stalled{r, func() { r.round(owner) }}
	r.expect(exporter, "", actors(1, 5), nil)
}

func TestAStoreThatGoesBackIsReportedOnceWithBothBranches(t *testing.T) {
	t.Parallel()
	for name, regrown := range map[string]int{"shorter": 1, "as long": 3, "longer": 6} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			s := r.gateway(Config{})
			r.write(part, 4)
			r.round(s)
			backup := r.backup(nil)
			r.write(part, 3)
			r.round(s)
			r.current.Store(backup)
			r.write(part, regrown)
			check(t, s.partitions[part].sealRound(t.Context()))
			events, _, _, err := audit.NewReader(r).List(t.Context(), audit.Filter{TenantID: tenant, Types: []string{audit.LogForked}}, "", 10)
			if err != nil || len(events) != 1 || events[0].GetDetails()["abandoned_seq"] != "7" {
				t.Fatalf("got %v, %v", events, err)
			}
			for _, s := range []*Sealer{s, r.gateway(Config{Dir: s.config.Dir})} {
				r.expect(s, "FORKED 3:5-7", actors(1, 4, 8, 7+regrown, 0), actors(5, 7))
			}
		})
	}
}

func TestAGatewayThatKnowsBetterReportsAForkThatAnotherSealedOver(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	witness, unaware := r.gateway(Config{}), r.gateway(Config{})
	r.write(part, 4)
	r.round(witness, unaware)
	backup := r.backup(nil)
	r.write(part, 3)
	r.round(witness)
	r.current.Store(backup)
	r.write(part, 5)
	r.round(unaware)
	check(t, witness.partitions[part].folderRound(t.Context()))
	r.expect(unaware, "FORKED", actors(1, 4, 8, 12, 0), nil)
	r.expect(witness, "FORKED 3:5-7", actors(1, 4, 8, 12, 0), actors(5, 7))
}

func TestALostSealWithNoLostEventIsNoFork(t *testing.T) {
	t.Parallel()
	for name, retention := range map[string]time.Duration{"whole": time.Hour, "trimmed": time.Nanosecond} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			s := r.gateway(Config{Retention: retention})
			r.write(part, 4)
			r.round(s)
			r.write(part, 2)
			r.tamper(func(c *store.Commit) { c.Writes = nil })
			r.expect(s, "", actors(1, 6), nil)
		})
	}
}

func TestEventsThatReachedNoReplicaAreNotSealed(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	s := r.gateway(Config{})
	r.write(part, 3)
	replica := r.backup(nil)
	r.write(part, 2)
	r.promoted.Store(replica)
	r.round(s)
	r.write(part, 4)
	r.expect(s, "", actors(1, 3, 6, 9), nil)
}

func TestWhatAWriterDoesToTheStoreIsNeverSignedUnnoticed(t *testing.T) {
	t.Parallel()
	forged := expect.Must(proto.Marshal(&apiv1.Event{Actor: "e99"}))
	for _, c := range []struct {
		name            string
		edit            func(*store.Commit)
		findings        string
		kept, abandoned []string
	}{
		{"an edit under the seal", func(c *store.Commit) { c.Events[1] = forged },
			"", actors(1, 6), nil},
		{"an edit of the last sealed event", func(c *store.Commit) { c.Events[3] = forged },
			"FORKED 3:4-4", actors(1, 3, 99, 99, 5, 6, 0), actors(4, 4)},
		{"an edit with the seal deleted", func(c *store.Commit) { c.Events[1], c.Writes = forged, nil },
			"FORKED 3:1-4", actors(1, 1, 99, 99, 3, 6, 0), actors(1, 4)},
		{"a cut", func(c *store.Commit) { c.Events = c.Events[:2] },
			"FORKED 3:3-4", actors(1, 2, 0), actors(3, 4)},
		{"a trim of what is not sealed", func(c *store.Commit) { c.TrimThrough, c.Events = 5, c.Events[5:] },
			"FORKED, MISSING 3:5-5", actors(1, 4, 6, 6, 0), nil},
		{"a seal of the writer's own", func(c *store.Commit) {
			c.Writes[0].Value = append(expect.Must(proto.Marshal(&recordv1.Seal{Format: archive.Format, Head: archive.Empty(6)})), make([]byte, 32)...)
		}, "FORKED", actors(1, 6, 0), nil},
	} {
		t.Run(c.name, func(t *testing.T) {
			r := newRig(t)
			s := r.gateway(Config{})
			r.write(part, 4)
			r.round(s)
			r.write(part, 2)
			r.tamper(c.edit)
			r.expect(s, c.findings, c.kept, c.abandoned)
			r.expect(r.gateway(Config{Dir: s.config.Dir}), c.findings, c.kept, c.abandoned)
		})
	}
}

func TestAGatewayDoesNotCopyEditedEventsInSilence(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	first, second := r.gateway(Config{}), r.gateway(Config{})
	r.write(part, 4)
	r.round(first)
	r.tamper(func(c *store.Commit) { c.Events[1] = expect.Must(proto.Marshal(&apiv1.Event{Actor: "e99"})) })
	r.round(second, first, second, first)
	r.expect(second, "FORKED", actors(1, 1, 99, 99, 3, 4, 0), nil)
	r.expect(first, "FORKED 3:2-4", actors(1, 1, 99, 99, 3, 4, 0), actors(2, 4))
}

func TestANewerFormatIsRefusedByName(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	s := r.gateway(Config{})
	r.write(part, 1)
	r.round(s)
	path := files(s)[0]
	check(t, os.WriteFile(path, bytes.Replace(expect.Must(os.ReadFile(path)), []byte(":1}"), []byte(":12}"), 1), 0o600))
	fileErr := s.partitions[part].trimRound(t.Context())
	r.tamper(func(c *store.Commit) {
		c.Writes[0].Value = expect.Must(macrecord.Encode(r.keys, macKey(part), &recordv1.Seal{Format: 12}))
	})
	_, exportErr := offline.Verify(strings.NewReader(`{"yakgate_audit_export":12}`), r.keys.Pin())
	_, receiptErr := offline.Verify(strings.NewReader(`{"yakgate_receipt":12,"new":1}`), r.keys.Pin())
	for _, err := range []error{fileErr, r.gateway(Config{}).partitions[part].trimRound(t.Context()), exportErr, receiptErr} {
		if !fault.Is(err, fault.UnsupportedVersion) || !strings.Contains(err.Error(), "format 12") {
			t.Errorf("got %v", err)
		}
	}
}

// Gateways with shared and separate folders write, restart, trim and fail over at
// random. With their folders merged, every event that was ever sealed is there, and
// the branch that counts is the store's.
func TestNoSealedEventIsLostThroughRandomFailovers(t *testing.T) {
	t.Parallel()
	seeds := uint64(5)
	if testing.Short() {
		seeds = 1
	}
	for seed := range seeds {
		random, r := rand.New(rand.NewPCG(seed, 0)), newRig(t)
		shared, own := t.TempDir(), t.TempDir()
		dirs := []string{shared, shared, own}
		gateways := make([]*Sealer, len(dirs))
		for i, dir := range dirs {
			gateways[i] = r.gateway(Config{Dir: dir})
		}
		backup, backedUp := r.backup(nil), []string(nil)
		var live, sealed []string
		for range 50 {
			switch i := random.IntN(len(dirs)); random.IntN(10) {
			case 0:
				gateways[i] = r.gateway(Config{Dir: dirs[i], Retention: []time.Duration{time.Nanosecond, time.Hour}[random.IntN(2)]})
			case 1:
				backup, backedUp = r.backup(nil), slices.Clone(live)
			case 2:
				r.current.Store(backup)
				backup, live = r.backup(nil), slices.Clone(backedUp)
			case 3, 4, 5:
				if l := gateways[i].partitions[part]; random.IntN(2) == 0 {
					check(t, l.trimRound(t.Context()))
				} else {
					check(t, l.sealRound(t.Context()))
				}
				sealed = append(sealed, live...)
			default:
				n, before := 1+random.IntN(4), int(r.written.Load())
				r.write(part, n)
				live = append(live, actors(before+1, before+n)...)
			}
		}
		if err := os.CopyFS(shared, os.DirFS(own)); err != nil && !errors.Is(err, os.ErrNotExist) {
			t.Fatal(err)
		}
		v := r.verify(r.export(gateways[0]))
		kept := slices.DeleteFunc(v.kept, func(actor string) bool { return actor == audit.ByGateway })
		if !v.GetIntact() || strings.Contains(summary(v.VerifyReport), "MISSING") || !slices.Equal(kept, live) {
			t.Fatalf("seed %d: kept %v\nwant %v\n%v", seed, kept, live, v.VerifyReport)
		}
		for _, actor := range sealed {
			if !slices.Contains(live, actor) && (!slices.Contains(v.abandoned, actor) || v.GetOk()) {
				t.Fatalf("seed %d: %s was sealed, and is gone without a word: %v", seed, actor, v.VerifyReport)
			}
		}
	}
}
