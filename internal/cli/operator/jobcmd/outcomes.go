package jobcmd

import (
	"bufio"
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/yakgate/yakgate/internal/cli/operator"
	"github.com/yakgate/yakgate/internal/cli/term"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

func formatCounts(c *apiv1.BatchCounts) string {
	var parts []string
	for _, count := range []struct {
		n    uint32
		word string
	}{
		{c.GetSucceeded(), "succeeded"}, {c.GetFailed(), "failed"}, {c.GetOffline(), "offline"}, {c.GetSilent(), "silent"},
		{c.GetUnknown(), "unknown"}, {c.GetCancelled(), "cancelled"}, {c.GetSkipped(), "skipped"}, {c.GetRunning(), "running"}, {c.GetPending(), "pending"},
	} {
		if count.n > 0 {
			parts = append(parts, fmt.Sprintf("%d %s", count.n, count.word))
		}
	}
	return strings.Join(parts, ", ")
}

func progress(b *apiv1.Batch) string {
	return fmt.Sprintf("%s, wave %d of %d: %s%s", operator.Word(b.GetState()), b.GetWave(), b.GetPlan().GetWaves(), formatCounts(b.GetCounts()),
		operator.If(b.GetStateReason() != "", " ("+b.GetStateReason()+")"))
}

// outcome is the key by which showBatch groups the servers of a batch.
type outcome struct {
	state          apiv1.TargetState
	reason, output string
}

// showBatch lists every server once, grouped by outcome. Successes come first, and common outcomes come before rare
// ones, so that the ones that need attention stay on the screen.
func showBatch(s *operator.Session, batch *apiv1.Batch) error {
	if s.JSON {
		return s.PrintJSON(batch)
	}
	if batch.GetWithheld() {
		s.Note("the args and output are withheld from this API key")
	}
	jobs := map[string]*apiv1.Job{}
	for _, job := range batch.GetJobs() {
		jobs[job.GetId()] = job
	}
	names := map[outcome][]string{}
	for _, target := range batch.GetTargets() {
		result := jobs[target.GetJobId()].GetResult()
		o := outcome{target.GetState(), target.GetReason(), result.GetOutput()}
		if o.state == apiv1.TargetState_TARGET_STATE_SUCCEEDED && !operator.IsProcess(batch.GetType()) {
			o.reason = result.GetSummary()
		}
		names[o] = append(names[o], cmp.Or(target.GetName(), target.GetServerId()))
	}
	for _, group := range names {
		slices.Sort(group)
	}
	out := bufio.NewWriter(s.Out)
	for _, o := range slices.SortedFunc(maps.Keys(names), func(a, b outcome) int {
		return cmp.Or(cmp.Compare(a.state, b.state), len(names[b])-len(names[a]), slices.Compare(names[a], names[b]))
	}) {
		line := fmt.Sprintf("%d %s: %s", len(names[o]), operator.Word(o.state), strings.Join(names[o], ", "))
		fmt.Fprintln(out, term.Line(line+operator.If(o.reason != "", " ("+o.reason+")")))
		if o.output != "" {
			fmt.Fprintln(out, indent(o.output))
		}
	}
	return out.Flush()
}
