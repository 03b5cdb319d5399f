package jobcmd

import (
	"bufio"
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/yakgate/yakgate/internal/cli/operator"
	"github.com/yakgate/yakgate/internal/cli/term"
	"github.com/yakgate/yakgate/jobs"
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
	return fmt.Sprintf("%s, wave %d of %d: %s%s", operator.Word(b.GetState()), max(b.GetWave(), 1), b.GetPlan().GetWaves(), formatCounts(b.GetCounts()),
		operator.If(b.GetStateReason() != "", " ("+b.GetStateReason()+")"))
}

// outcome is the key by which the servers of a batch are grouped.
type outcome struct {
	state          apiv1.TargetState
	reason, output string
}

// group is the servers that have one outcome.
type group struct {
	outcome
	names []string
}

func (g group) heading() string {
	return fmt.Sprintf("%d %s: %s%s", len(g.names), operator.Word(g.state), strings.Join(g.names, ", "),
		operator.If(g.reason != "", " ("+g.reason+")"))
}

func targetName(target *apiv1.BatchTarget) string {
	return cmp.Or(target.GetName(), target.GetServerId())
}

func jobsByID(batch *apiv1.Batch) map[string]*apiv1.Job {
	byID := map[string]*apiv1.Job{}
	for _, job := range batch.GetJobs() {
		byID[job.GetId()] = job
	}
	return byID
}

// groupOutcomes puts every server of a batch in one group. Successes come first, and common outcomes come before
// rare ones, so that the ones that need attention stay on the screen.
func groupOutcomes(batch *apiv1.Batch, byOutput bool) []group {
	byID := jobsByID(batch)
	names := map[outcome][]string{}
	for _, target := range batch.GetTargets() {
		job := byID[target.GetJobId()]
		o := outcome{target.GetState(), target.GetReason(), operator.If(byOutput, job.GetResult().GetOutput())}
		switch {
		case jobs.NeedsReview(job):
			o.reason = "contradicted: " + operator.Contradiction(job)
		case o.state == apiv1.TargetState_TARGET_STATE_SUCCEEDED && !operator.IsProcess(batch.GetType()):
			o.reason = job.GetResult().GetSummary()
		case o.state == apiv1.TargetState_TARGET_STATE_SUCCEEDED:
			o.reason = operator.StopNote(job)
		}
		names[o] = append(names[o], targetName(target))
	}
	var groups []group
	for o, members := range names {
		slices.Sort(members)
		groups = append(groups, group{o, members})
	}
	slices.SortFunc(groups, func(a, b group) int {
		return cmp.Or(cmp.Compare(a.state, b.state), len(b.names)-len(a.names), slices.Compare(a.names, b.names))
	})
	return groups
}

// showBatch lists every server once, grouped by outcome and output.
func showBatch(s *operator.Session, batch *apiv1.Batch) error {
	if s.JSON {
		return s.PrintJSON(batch)
	}
	if batch.GetWithheld() {
		s.Note("the args and output are withheld from this API key")
	}
	out := bufio.NewWriter(s.Out)
	for _, g := range groupOutcomes(batch, true) {
		fmt.Fprintln(out, term.Line(g.heading()))
		if g.output != "" {
			fmt.Fprintln(out, indent(g.output))
		}
	}
	return out.Flush()
}
