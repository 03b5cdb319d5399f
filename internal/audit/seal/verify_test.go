package seal

import (
	"bytes"
	"encoding/hex"
	"flag"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/audit/archive"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing"
	offline "github.com/yakgate/yakgate/signing/receipt"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

var update = flag.Bool("update", false, "write the files in testdata anew, for a new format")

func fixtures() (export, receipt []byte, pin signing.Pin) {
	text := strings.TrimSpace(string(expect.Must(os.ReadFile("testdata/pin.txt"))))
	return expect.Must(os.ReadFile("testdata/export.jsonl")), expect.Must(os.ReadFile("testdata/receipt.json")), signing.Pin(expect.Must(hex.DecodeString(text)))
}

func TestFilesOfFormatOneVerifyHoweverTheyWereSaved(t *testing.T) {
	if *update {
		r := newRig(t)
		s := r.gateway(Config{})
		r.write(0, 1)
		r.write(part, 2)
		j := r.enqueue("deploy-7", time.Now())
		r.round(s)
		j.answer(succeeded, time.Now())
		check(t, os.WriteFile("testdata/export.jsonl", r.export(s), 0o644))
		check(t, os.WriteFile("testdata/receipt.json", expect.Must(s.Receipt(t.Context(), j.record)), 0o644))
		check(t, os.WriteFile("testdata/pin.txt", []byte(r.keys.Pin().String()+"\n"), 0o644))
	}
	export, receipt, pin := fixtures()
	for _, c := range []struct {
		file   []byte
		kind   string
		events uint64
	}{{export, "export", 5}, {receipt, "receipt", 2}} {
		crlf := bytes.ReplaceAll(c.file, []byte("\n"), []byte("\r\n"))
		for how, saved := range map[string][]byte{
			"as it is":      c.file,
			"BOM and CRLF":  append([]byte("\uFEFF"), crlf...),
			"UTF-16":        expect.Must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().Bytes(crlf)),
			"blank lines":   append([]byte("\n"), bytes.ReplaceAll(c.file, []byte("\n"), []byte(" \n\n"))...),
			"no final line": bytes.TrimSpace(c.file),
		} {
			report, err := offline.Verify(bytes.NewReader(saved), pin)
			if err != nil || !report.GetOk() || report.GetKind() != c.kind || report.GetEvents() != c.events {
				t.Errorf("the %s, %s: %v, %v", c.kind, how, report, err)
			}
		}
	}
}

func TestAnotherInstallationsFileAndAStrangeFileAreRefused(t *testing.T) {
	t.Parallel()
	export, receipt, pin := fixtures()
	for _, file := range [][]byte{export, receipt} {
		if _, err := offline.Verify(bytes.NewReader(file), signing.Pin{1}); !fault.Is(err, fault.InvalidSignature) {
			t.Errorf("got %v", err)
		}
	}
	for _, text := range []string{"", "{}", "hello\n"} {
		if _, err := offline.Verify(strings.NewReader(text), pin); !fault.Is(err, fault.InvalidArgs) {
			t.Errorf("%q gives %v", text, err)
		}
	}
}

func TestVerifySaysWhatWasDoneToAnExport(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	s := r.gateway(Config{})
	for range 3 {
		r.write(part, 4)
		r.round(s)
	}
	r.write(7, 2)
	// Lines 0 to 3 are the opening. Partition 3 has events on 4-7, 9-12 and 14-17, and
	// partition 7 on 19-20. A checkpoint follows each group.
	original := slices.Collect(bytes.Lines(r.export(s)))
	forged := archive.AppendLine(nil, archive.EventLine, expect.Must(proto.Marshal(&apiv1.Event{Actor: "forged"})))
	type lines = [][]byte
	for _, c := range []struct {
		want   string
		change func(l lines) lines
	}{
		{"EDITED 3:6-6", func(l lines) lines { l[10] = forged; return l }},
		{"EDITED 3:5-6", func(l lines) lines { l[9], l[10] = []byte("junk\n"), forged; return l }},
		{"EDITED 3:2-2, EDITED 3:12-12", func(l lines) lines { l[5], l[17] = forged, forged; return l }},
		{"EDITED 3:1-1", func(l lines) lines { l[4] = bytes.Replace(l[4], []byte("}"), []byte(`,"actor":"x"}`), 1); return l }},
		{"DROPPED 3:6-7", func(l lines) lines { return slices.Delete(l, 10, 12) }},
		{"DROPPED 3:5-8", func(l lines) lines { return slices.Delete(l, 9, 14) }},
		{"DROPPED 3:9-12", func(l lines) lines { return slices.Delete(l, 14, 19) }},
		{"DROPPED 3:1-12", func(l lines) lines { return slices.Delete(l, 4, 19) }},
		{"DROPPED", func(l lines) lines { return slices.Delete(l, 8, 9) }},
		{"REORDERED 3:6-7", func(l lines) lines { l[10], l[11] = l[11], l[10]; return l }},
		{"REORDERED 3:2-2, REORDERED 3:10-10", func(l lines) lines { l[5], l[15] = l[15], l[5]; return l }},
		{"REORDERED 3:1-4", func(l lines) lines { return slices.Concat(l[:4], l[9:14], l[4:9], l[14:]) }},
		{"REORDERED 3:1-4", func(l lines) lines { return slices.Concat(l[:4], l[19:], l[4:19]) }},
		{"ADDED", func(l lines) lines { return slices.Insert(l, 10, forged) }},
		{"ADDED", func(l lines) lines { return slices.Insert(l, 10, l[10]) }},
		{"ADDED", func(l lines) lines { return append(l, forged) }},
		{"CUT_OFF 7:1-2", func(l lines) lines { return l[:19] }},
		{"CUT_OFF 3:5-12, CUT_OFF 7:1-2", func(l lines) lines { return append(l[:11], l[11][:20]) }},
		{"CUT_OFF", func(l lines) lines { return append(l[:3], l[3][:20]) }},
		{"EDITED", func(l lines) lines { return slices.Delete(l, 3, 4) }},
	} {
		v := r.verify(bytes.Join(c.change(slices.Clone(original)), nil))
		if got := summary(v.VerifyReport); got != c.want || v.GetOk() || v.GetIntact() || slices.Contains(v.kept, "forged") {
			t.Errorf("want %s, and got %v with the events %v", c.want, v.VerifyReport, v.kept)
		}
	}
}

func TestAnAbandonedBranchCannotBePassedOffAsTheLog(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	first, second := r.gateway(Config{}), r.gateway(Config{})
	backup := r.backup(nil)
	var exports [2][][]byte
	for i, s := range []*Sealer{first, second} {
		for range 2 {
			r.write(part, 2)
			r.round(s)
		}
		exports[i] = slices.Collect(bytes.Lines(r.export(s)))
		r.current.Store(backup)
	}
	for name, lines := range map[string][][]byte{
		"all of it":   slices.Concat(exports[1][:4], exports[0][4:]),
		"a beginning": slices.Concat(exports[1][:4], exports[0][4:7], exports[1][7:]),
	} {
		if v := r.verify(bytes.Join(lines, nil)); v.GetIntact() {
			t.Errorf("%s passes: %v", name, v.VerifyReport)
		}
	}
}

func TestBytesThatAreNoEventAreReported(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	check(t, r.Commit(t.Context(), store.Commit{ID: store.NewVersion(), Partition: part, Events: [][]byte{{0xff}}}))
	r.write(part, 1)
	r.expect(r.gateway(Config{}), "UNREADABLE 3:1-1", actors(1, 1), nil)
}

func TestVerifyGivesUpOnAFloodOfFaults(t *testing.T) {
	t.Parallel()
	export, _, pin := fixtures()
	report, err := offline.Verify(bytes.NewReader(append(export, bytes.Repeat([]byte("x\n"), 5*archive.AuditFaults)...)), pin)
	if err != nil || report.GetIntact() || len(report.GetFindings()) > 2*archive.AuditFaults {
		t.Fatalf("got %d findings, and %v", len(report.GetFindings()), err)
	}
}

func TestNoChangedByteGoesUnnoticed(t *testing.T) {
	t.Parallel()
	export, receipt, pin := fixtures()
	step := 29
	if testing.Short() {
		step = 101
	}
	for _, file := range [][]byte{export, receipt} {
		for i := 0; i < len(file); i += step {
			changed := bytes.Clone(file)
			changed[i] ^= 0x10
			if report, err := offline.Verify(bytes.NewReader(changed), pin); err == nil && report.GetIntact() && !sameReceipt(changed, receipt) {
				t.Errorf("byte %d can change, after %q", i, file[max(0, i-40):i])
			}
		}
	}
}

// sameReceipt allows for JSON's and base64's several ways to spell one value.
func sameReceipt(a, b []byte) bool {
	var x, y recordv1.Receipt
	return protojson.Unmarshal(a, &x) == nil && protojson.Unmarshal(b, &y) == nil && proto.Equal(&x, &y)
}

func TestNoPartOfAReceiptCanBeTakenOut(t *testing.T) {
	t.Parallel()
	_, file, pin := fixtures()
	for name, change := range map[string]func(*recordv1.Receipt){
		"the answer":              func(r *recordv1.Receipt) { r.Answer, r.AgentCertificate = nil, nil },
		"the backend's signature": func(r *recordv1.Receipt) { r.Order.Signatures = r.Order.Signatures[:1] },
		"the last event":          func(r *recordv1.Receipt) { r.Events = r.Events[:1] },
		"a proof":                 func(r *recordv1.Receipt) { r.Events[0].Proof = nil },
		"the checkpoint":          func(r *recordv1.Receipt) { r.Checkpoint = nil },
	} {
		receipt := new(recordv1.Receipt)
		check(t, protojson.Unmarshal(file, receipt))
		change(receipt)
		text := expect.Must(protojson.MarshalOptions{UseProtoNames: true}.Marshal(receipt))
		if report, err := offline.Verify(bytes.NewReader(text), pin); err != nil || summary(report) != "EDITED" || report.GetJob() != nil {
			t.Errorf("without %s: %v, %v", name, report, err)
		}
	}
	if report, err := offline.Verify(bytes.NewReader(file[:len(file)/2]), pin); err != nil || summary(report) != "CUT_OFF" {
		t.Errorf("half a receipt: %v, %v", report, err)
	}
}

func FuzzVerify(f *testing.F) {
	export, receipt, pin := fixtures()
	genuine := map[string]*apiv1.VerifyReport{}
	for _, file := range [][]byte{export, receipt} {
		f.Add(file)
		report := expect.Must(offline.Verify(bytes.NewReader(file), pin))
		genuine[report.GetKind()] = report
	}
	f.Fuzz(func(t *testing.T, file []byte) {
		report, err := offline.Verify(bytes.NewReader(file), pin)
		if err == nil && (report.GetIntact() || len(report.GetFindings()) == 0) && !proto.Equal(report, genuine[report.GetKind()]) {
			t.Fatalf("a changed file passes: %v", report)
		}
	})
}
