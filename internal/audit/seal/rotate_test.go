package seal

import (
	"bytes"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store/rekey"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing/keyring"
	offline "github.com/yakgate/yakgate/signing/receipt"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func (r *rig) advance(s *Sealer) {
	var sealed []uint64
	if r.keys.Phase() == keyring.Activated {
		mover := &rekey.Mover{Store: r, Keys: r.keys, Rules: []rekey.Rule{RekeyRule(r.keys)}}
		expect.OK(mover.MoveAll(r.t.Context()))
		sealed = expect.Must(s.SealAll(r.t.Context()))
	}
	expect.Must(r.keys.Rotate(r.keys.Generation(), sealed))
}

func (r *rig) rotate(s *Sealer) {
	for range 3 {
		r.advance(s)
	}
}

// steal returns an installation with a copy of the credentials, and an empty store.
func (r *rig) steal() *rig {
	thief := &rig{t: r.t, keys: expect.Must(keyring.Open(r.dataDir, nil))}
	thief.current.Store(r.newStore())
	return thief
}

func (r *rig) receipt(s *Sealer, key string, at time.Time) []byte {
	j := r.enqueue(key, at)
	j.answer(succeeded, at)
	return expect.Must(s.Receipt(r.t.Context(), j.record))
}

func (r *rig) against(file, newer []byte) *apiv1.VerifyReport {
	return expect.Must(offline.VerifyAgainst(bytes.NewReader(file), bytes.NewReader(newer), r.keys.Pin()))
}

func TestFilesFromBeforeDuringAndAfterRotationsVerify(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	s := r.gateway(Config{})
	var made [][]byte
	for i := range 7 {
		if i > 0 {
			r.advance(s)
		}
		made = append(made, r.receipt(s, strings.Repeat("k", i+1), time.Now()), r.export(s))
	}
	// A restarted gateway reads the folder's files again.
	newest := r.export(r.gateway(Config{Dir: s.config.Dir}))
	for i, file := range append(made, newest) {
		for _, report := range []*apiv1.VerifyReport{r.verify(file).VerifyReport, r.against(file, newest), r.against(file, made[12])} {
			if !report.GetOk() {
				t.Errorf("file %d: %v", i, report)
			}
		}
	}
	_, err := offline.VerifyAgainst(bytes.NewReader(newest), bytes.NewReader(made[0]), r.keys.Pin())
	expect.Fault(t, err, fault.InvalidArgs, "get a newer one")
}

func TestANewerFileExposesWhatARetiredKeyForged(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	s, thief := r.gateway(Config{}), r.steal()
	r.write(part, 10)
	r.rotate(s)
	receipt, export := r.receipt(s, "new", time.Now()), r.export(s)

	forger := thief.gateway(Config{})
	backdated, backdatedExport := thief.receipt(forger, "backdated", time.Now()), thief.export(forger)
	lateTime := thief.receipt(forger, "late time", time.Now().Add(time.Hour))
	thief.write(part, 10)
	lateEvent := thief.receipt(forger, "late event", time.Now())
	for _, c := range []struct {
		forged, newer []byte
		want          string
	}{
		{lateEvent, receipt, "came after that"},
		{thief.export(forger), receipt, "came after that"},
		{lateTime, receipt, "the file tells of"},
		{backdated, export, "does not have its history"},
		{backdatedExport, export, "does not have its history"},
	} {
		if !r.verify(c.forged).GetOk() {
			t.Fatal("the forgery should pass with the pin alone")
		}
		report := r.against(c.forged, c.newer)
		if report.GetOk() || summary(report) != "RETIRED_KEY" || !strings.Contains(report.GetFindings()[0].GetMessage(), c.want) {
			t.Errorf("got %v, want %q", report, c.want)
		}
	}
}

func TestARetiredKeySignsNoManifestUnderTheBundleThatRetiresIt(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	s, thief := r.gateway(Config{}), r.steal()
	r.rotate(s)
	forged := bytes.SplitAfter(thief.export(thief.gateway(Config{})), []byte("\n"))
	forged[2] = bytes.SplitAfter(r.export(s), []byte("\n"))[2] // the bundle
	if report := r.verify(slices.Concat(forged...)); summary(report.VerifyReport) != "EDITED" {
		t.Errorf("got %v", report)
	}
}

func TestTheFolderIgnoresLaterHistoryThatARetiredKeySigned(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	s, thief := r.gateway(Config{}), r.steal()
	r.write(part, 3)
	r.rotate(s)
	forger := thief.gateway(Config{})
	thief.write(part, 4)
	thief.round(forger)
	check(t, os.CopyFS(s.config.Dir, os.DirFS(forger.config.Dir)))
	r.expect(s, "", actors(1, 3), nil)
	if problem := expect.Must(s.Status(t.Context())).GetPartitions()[part].GetProblem(); !strings.Contains(problem, "retired key") {
		t.Errorf("the status says %q", problem)
	}
}

func TestEarlierHistoryThatARetiredKeyRewroteIsReported(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	s, thief := r.gateway(Config{Retention: time.Nanosecond}), r.steal()
	r.write(part, 3)
	r.rotate(s)
	r.round(s)
	old := files(s)
	s = r.gateway(Config{Dir: s.config.Dir})
	r.write(part, 1)
	r.round(s)

	forger := thief.gateway(Config{})
	thief.write(part, 3)
	thief.round(forger)
	check(t, os.Remove(old[0]))
	check(t, os.CopyFS(s.config.Dir, os.DirFS(forger.config.Dir)))
	if report := r.verify(r.export(s)); report.GetOk() {
		t.Errorf("the export passes with the events %v", report.kept)
	}
}

func TestSearchFindsEventsThatHaveLeftTheStore(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	s := r.gateway(Config{Retention: time.Nanosecond})
	r.write(part, 2)
	r.round(s)
	old := files(s)
	s = r.gateway(Config{Dir: s.config.Dir})
	r.write(part, 1)
	search := func() (found []string, err error) {
		err = s.Search(t.Context(), part, time.Time{}, audit.Filter{TenantID: tenant}, func(e *apiv1.Event) {
			found = append(found, e.GetActor())
		})
		return found, err
	}
	if found := expect.Must(search()); !slices.Equal(found, actors(1, 3)) || r.log().Trimmed != 2 {
		t.Errorf("found %v", found)
	}
	check(t, os.Remove(old[0]))
	expect.Fault(t, expect.Err(search()), fault.NotFound, "lacks some events")
}
