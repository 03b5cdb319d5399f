package console

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"slices"
	"strings"

	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// previewNames is how many targets each list of a preview names.
const previewNames = 200

var errTargetsChanged = fault.New(fault.Conflict,
	"the targets have changed since the preview, so this click started nothing; look them over and confirm again")

// forecast is what the previews of a run and of a retry say about their targets.
type forecast struct {
	// Targets lists the first targets, beginning with the disconnected ones. More counts the others.
	Targets     []*apiv1.PreviewTarget
	Total, More int
	// Failing lists the first targets that are known not to succeed. MoreFailing counts the others.
	Failing     []*apiv1.PreviewTarget
	MoreFailing int
	// Plan is nil for a single job.
	Plan        *apiv1.BatchPlan
	BudgetSpent uint32
	WouldHalt   bool
	Warnings    []string
	// Digest stands for the set of targets, so that a confirmation can tell whether they have changed.
	Digest string
}

func forecastOf(preview *apiv1.PreviewBatchResponse) forecast {
	targets := preview.GetTargets()
	digest := sha256.Sum256([]byte(strings.Join(slices.Sorted(slices.Values(serversOf(targets))), ",")))
	f := forecast{
		Total: len(targets), Plan: preview.GetPlan(), BudgetSpent: preview.GetBudgetSpent(),
		WouldHalt: preview.GetWouldHalt(), Warnings: preview.GetWarnings(), Digest: hex.EncodeToString(digest[:]),
	}
	var disconnected, connected, failing []*apiv1.PreviewTarget
	for _, t := range targets {
		if t.GetConnected() {
			connected = append(connected, t)
		} else {
			disconnected = append(disconnected, t)
		}
		if e := t.GetExpected(); e != apiv1.TargetState_TARGET_STATE_UNSPECIFIED && e != apiv1.TargetState_TARGET_STATE_SKIPPED {
			failing = append(failing, t)
		}
	}
	slices.SortStableFunc(failing, func(a, b *apiv1.PreviewTarget) int { return cmp.Compare(a.GetWave(), b.GetWave()) })
	f.Targets, f.More = first(previewNames, slices.Concat(disconnected, connected))
	f.Failing, f.MoreFailing = first(previewNames, failing)
	return f
}

// first returns up to n of a list's entries, and counts the others.
func first[T any](n int, all []T) (shown []T, more int) {
	n = min(n, len(all))
	return all[:n], len(all) - n
}
