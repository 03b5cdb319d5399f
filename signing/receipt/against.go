package receipt

import (
	"fmt"
	"io"
	"maps"
	"slices"
	"time"

	"github.com/yakgate/yakgate/internal/audit/archive"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
)

// VerifyAgainst is like [Verify], and also checks the file against a newer receipt or export of the same installation.
// Get newer from a gateway yourself. It says which audit keys are retired, and how far the log had come by then.
//
// If a retired key signed the file, the file must hold no history from after that key's retirement. If newer is an
// export, it must also have the file's events, which shows that nobody has made up earlier history either. Otherwise
// the report has a finding of the kind RETIRED_KEY.
//
// VerifyAgainst also returns an error if newer is not intact, or is from an older generation of the credentials.
func VerifyAgainst(r, newer io.Reader, pin signing.Pin) (*apiv1.VerifyReport, error) {
	var latest time.Time
	note := func(t time.Time) {
		if t.After(latest) {
			latest = t
		}
	}
	report, claim, err := verify(r, pin, archive.Visitor{Event: func(e *apiv1.Event, _ bool) error {
		note(e.GetTime().AsTime())
		return nil
	}})
	if err != nil || !report.GetIntact() {
		return report, err
	}
	note(report.GetSignedAt().AsTime())
	note(report.GetJob().GetOrderedAt().AsTime())
	note(report.GetJob().GetEndedAt().AsTime())
	note(report.GetJob().GetAnswer().GetReceivedAt().AsTime())
	for _, verdict := range report.GetJob().GetVerdicts() {
		note(verdict.GetAt().AsTime())
	}

	unconfirmed := maps.Clone(claim.Trees)
	reference, known, err := verify(newer, pin, archive.Visitor{Tree: func(partition uint32, b *archive.Builder) {
		isThis := func(t *archive.Tree) bool { return t.GetSeq() == b.Seq() && archive.Same(t, b.Tree()) }
		if slices.ContainsFunc(unconfirmed[partition], isThis) {
			unconfirmed[partition] = slices.DeleteFunc(slices.Clone(unconfirmed[partition]), isThis)
		}
	}})
	switch {
	case err != nil:
		return nil, fmt.Errorf("the newer file: %w", err)
	case !reference.GetIntact():
		return nil, fault.New(fault.InvalidSignature,
			"the newer file does not pass (%s); get it again", reference.GetFindings()[0].GetMessage())
	case known.Bundle.GetVersion() < claim.Bundle.GetVersion():
		return nil, fault.New(fault.InvalidArgs,
			"the newer file is from generation %d of the credentials, and the other from %d; get a newer one",
			known.Bundle.GetVersion(), claim.Bundle.GetVersion())
	}
	retired := archive.Retirement(known.Bundle, claim.Signer)
	if retired == nil {
		return report, nil
	}
	flaw := checkRetirement(retired, claim, latest)
	if flaw == "" && reference.GetKind() == "export" {
		flaw = checkConfirmed(unconfirmed)
	}
	if flaw != "" {
		report.Ok, report.Intact = false, false
		report.Job = nil
		report.Findings = slices.Insert(report.Findings, 0, &apiv1.Finding{
			Kind: apiv1.FindingKind_FINDING_KIND_RETIRED_KEY,
			Message: fmt.Sprintf("the file's audit key was retired at %s, and %s",
				retired.GetRetiredAt().AsTime().Format(time.RFC3339), flaw),
		})
	}
	return report, nil
}

// checkRetirement checks that a file ends before its key's retirement. latest is the latest time in the file.
func checkRetirement(retired *agentv1.RetiredAuditKey, claim archive.Claim, latest time.Time) (flaw string) {
	for _, partition := range slices.Sorted(maps.Keys(claim.Trees)) {
		for _, t := range claim.Trees[partition] {
			if !archive.Covers(retired, partition, t.GetSeq()) {
				return fmt.Sprintf("event %d of partition %d came after that", t.GetSeq(), partition)
			}
		}
	}
	if latest.After(retired.GetRetiredAt().AsTime().Add(wirelimit.ClockSkew)) {
		return "the file tells of " + latest.Format(time.RFC3339)
	}
	return ""
}

func checkConfirmed(unconfirmed map[uint32][]*archive.Tree) (flaw string) {
	for _, partition := range slices.Sorted(maps.Keys(unconfirmed)) {
		if trees := unconfirmed[partition]; len(trees) > 0 {
			return fmt.Sprintf("the newer export does not have its history of partition %d up to event %d",
				partition, trees[0].GetSeq())
		}
	}
	return ""
}
