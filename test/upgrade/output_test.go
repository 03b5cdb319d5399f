package upgrade

import (
	"fmt"
	"strings"
	"testing"
	"unicode/utf8"

	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

// longOutput prints longOutputBytes slowly enough for an agent to send some of it as a live tail.
const (
	longOutput      = "for n in 1 2 3 4 5 6; do yes €€€ | head -n 40000; sleep 0.2; done; echo end"
	longOutputBytes = 6*40000*len("€€€\n") + len("end\n")
)

// wantCut checks that a result has both ends of longOutput and the right gap, and returns the size of that gap.
func wantCut(t *testing.T, job *apiv1.Job) (skipped uint64) {
	t.Helper()
	head, rest, _ := strings.Cut(job.GetResult().GetOutput(), "\n[… ")
	count, tail, _ := strings.Cut(rest, " bytes of output left out …]\n")
	_, err := fmt.Sscan(count, &skipped)
	// The remains of a character that v0.1.0 cut at either side of the gap are left out.
	missing := longOutputBytes - len(head+tail) - int(skipped)
	if err != nil || missing < 0 || missing > utf8.UTFMax || !strings.HasSuffix(tail, "€€€\nend\n") ||
		strings.ContainsRune(head+tail, utf8.RuneError) {
		t.Errorf("the output has %d bytes, a gap of %.20q, and %d bytes", len(head), count, len(tail))
	}
	return skipped
}

func TestLongOutputIsCutAndFlaggedAcrossVersions(t *testing.T) {
	t.Parallel()
	old, current := versions(t)
	g := harness.Start(t, old.yakgate)
	oldAgent, newAgent := g.Agent("old", old.agent), g.Agent("new", current.agent)
	var ids []string
	run := func() {
		for _, a := range []*harness.Agent{oldAgent, newAgent} {
			ids = append(ids, g.Enqueue(a.Shell(longOutput)).GetId())
		}
		for _, id := range ids {
			g.Await(id, stateSucceeded)
		}
	}
	run()
	g.Stop()
	g.Start(current.yakgate)
	run()
	for _, id := range ids {
		job := g.Await(id, stateSucceeded)
		skipped := wantCut(t, job)
		if r := job.GetResult(); !r.GetTruncated() || r.GetSkippedBytes() != skipped {
			t.Errorf("truncated is %t with %d bytes, want %d", r.GetTruncated(), r.GetSkippedBytes(), skipped)
		}
		testbed.Eventually(t, "the list to show the gap", func() bool {
			for listed, err := range g.Client.ListJobs(g.Context(), nil) {
				check(t, err)
				if listed.GetId() == id {
					return listed.GetResult().GetTruncated() && listed.GetResult().GetSkippedBytes() == skipped
				}
			}
			return false
		})
	}
}
