//go:build linux

package recovery_test

import (
	"regexp"
	"testing"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

func TestAVerdictThatTheAgentContradictsIsShownAsSuchEverywhere(t *testing.T) {
	t.Parallel()
	s, gate := newSite(t, harness.Flags("--heartbeat", "1s")), newGate(t)
	link := testbed.Proxy(t, s.AgentAddr)
	req := s.marked(s.Agent("web-1", via(link.Addr)), "migrate", gate.wait(), "exit 9")
	req.TimeoutSec = 10
	id := s.Enqueue(req).GetId()
	prefix := id[:8]
	wantVerified := func(lines ...string) {
		t.Helper()
		text := s.cli(0, "audit", "verify", write(t, "receipt.json", s.CLI("job", "receipt", prefix).Stdout))
		for _, line := range lines {
			if !regexp.MustCompile("(?m)^" + line).MatchString(text) {
				t.Errorf("no line matches %q in:\n%s", line, text)
			}
		}
	}
	s.awaitMark("migrate")
	link.Cut()
	gate.open()
	s.Await(id, unknown)
	s.cli(0, "job", "resolve", prefix, "succeeded", "--reason", "the table is there")
	verdict := `verdict: +succeeded, by key:.*: the table is there`
	wantVerified(`state: +succeeded, by key:`, verdict, `agent's answer: +this receipt holds none`)

	link.Heal()
	testbed.Eventually(t, "the contradiction", func() bool { return s.job(id).GetContradicted() })
	answer := `agent's answer: +failed, by agent:`
	wantVerified(`state: +succeeded, by key:`, `contradicted: +yes`, verdict, answer, `exit code: +9`)
	wantText(t, s.cli(3, "job", "wait", prefix), "contradicted")
	wantText(t, s.cli(0, "events", "--job", prefix), audit.JobContradicted, "exit_code=9")
	_, metrics := s.Ops("/metrics")
	if !regexp.MustCompile(`(?m)^yakgate_jobs_contradicted_total\S* 1$`).MatchString(metrics) {
		t.Error("the metrics do not count the contradiction")
	}

	wantText(t, s.cli(3, "job", "resolve", prefix, "succeeded"), "contradicted", "--review")
	wantText(t, s.cli(3, "job", "cancel", prefix), "contradicted")
	s.cli(0, "job", "resolve", prefix, "failed", "--review", "--reason", "it is empty")
	wantVerified(`state: +failed, by key:`, verdict, `review: +failed, by key:.*: it is empty`, answer)
	s.cli(1, "job", "wait", prefix)
	wantText(t, s.cli(1, "job", "cancel", prefix), "has resolved job "+id+" as failed")
}
