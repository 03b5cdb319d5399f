package receipt_test

import (
	"bytes"
	"errors"
	"os"
	"slices"
	"strings"
	"testing"

	"google.golang.org/protobuf/encoding/protojson"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
	"github.com/yakgate/yakgate/signing/receipt"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func read(name string) []byte { return expect.Must(os.ReadFile("testdata/" + name)) }

func trustedPin() signing.Pin { return expect.Must(signing.PinOfPEM(read("ca.pem"))) }

func wantFinding(t *testing.T, file []byte, kind apiv1.FindingKind, words string) {
	t.Helper()
	report := expect.Must(receipt.Verify(bytes.NewReader(file), trustedPin()))
	found := slices.ContainsFunc(report.GetFindings(), func(f *apiv1.Finding) bool {
		return f.GetKind() == kind && strings.Contains(f.GetMessage(), words)
	})
	if !found || report.GetOk() || report.GetJob() != nil {
		t.Errorf("got %v, want %s with %q", report, kind, words)
	}
}

func TestTheFindingNamesThePartOfAReceiptThatWasEdited(t *testing.T) {
	for words, edit := range map[string]func(r *recordv1.Receipt){
		"the trust bundle is not signed":         func(r *recordv1.Receipt) { r.Bundle.Bundle[0] ^= 1 },
		"the checkpoint is not signed":           func(r *recordv1.Receipt) { r.Checkpoint[0] ^= 1 },
		"the order is not signed":                func(r *recordv1.Receipt) { r.Order.Order[5] ^= 1 },
		"the agent's certificate is malformed":   func(r *recordv1.Receipt) { r.AgentCertificate = nil },
		"not of the server that the order":       func(r *recordv1.Receipt) { r.AgentCertificate = r.Root },
		"neither a result nor an error":          func(r *recordv1.Receipt) { r.Answer.Type = agentv1.EventType_COMMAND_REQUEST },
		"the answer is not signed":               func(r *recordv1.Receipt) { r.Answer.Message[10] ^= 1 },
		"an event is not in the sealed log":      func(r *recordv1.Receipt) { r.Events[0].Event[5] ^= 1 },
		"the order is not the one in the log":    func(r *recordv1.Receipt) { r.Events = r.Events[1:] },
		"the answer is not the one in the log":   func(r *recordv1.Receipt) { r.Events = r.Events[:1] },
		"the job's last event is not its end":    func(r *recordv1.Receipt) { slices.Reverse(r.Events) },
		"answer was added, swapped or taken out": func(r *recordv1.Receipt) { r.Answer = nil },
	} {
		r := new(recordv1.Receipt)
		if err := protojson.Unmarshal(read("receipt.json"), r); err != nil {
			t.Fatal(err)
		}
		edit(r)
		edited := expect.Must(protojson.MarshalOptions{UseProtoNames: true}.Marshal(r))
		wantFinding(t, edited, apiv1.FindingKind_FINDING_KIND_EDITED, words)
	}
}

func TestAFileThatWasCutOffDoesNotPass(t *testing.T) {
	whole := read("receipt.json")
	wantFinding(t, whole[:len(whole)/2], apiv1.FindingKind_FINDING_KIND_CUT_OFF, "the receipt is cut off")
	lines := slices.Collect(bytes.Lines(read("export.jsonl")))
	wantFinding(t, slices.Concat(lines[:len(lines)/2]...), apiv1.FindingKind_FINDING_KIND_CUT_OFF, "")
}

func TestAnotherRootOrANewerFormatIsAnError(t *testing.T) {
	for _, name := range []string{"receipt.json", "export.jsonl"} {
		_, err := receipt.Verify(bytes.NewReader(read(name)), signing.Pin{})
		expect.Fault(t, err, fault.InvalidSignature, "does not match the pin")
	}
	newer := bytes.Replace(read("receipt.json"), []byte(`"yakgate_receipt": 1`), []byte(`"yakgate_receipt": 99`), 1)
	_, err := receipt.Verify(bytes.NewReader(newer), trustedPin())
	expect.Fault(t, err, fault.UnsupportedVersion, "99")
}

func TestAnErrorFromTheCallbackEndsVerifyEvents(t *testing.T) {
	stop := errors.New("stop")
	calls := 0
	_, err := receipt.VerifyEvents(bytes.NewReader(read("export.jsonl")), trustedPin(), func(*apiv1.Event, bool) error {
		calls++
		return stop
	})
	if !errors.Is(err, stop) || calls != 1 {
		t.Errorf("got %v after %d calls", err, calls)
	}
}
