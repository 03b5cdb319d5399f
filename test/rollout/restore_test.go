package rollout

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

func TestARollBackNamesTheServersThatStillHaveTheBadVersion(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	var dirs []string
	var agents []*harness.Agent
	for _, name := range []string{"away", "stuck", "well"} {
		dir := t.TempDir()
		settings := fmt.Sprintf("folders:\n  app:\n    dir: %s\n    reload: [/bin/sh, -c, 'test ! -e %[1]s/jammed']\n", dir)
		dirs = append(dirs, dir)
		agents = append(agents, g.Agent(name, harness.Flags("--config", file(t, "agent.yaml", settings))))
	}
	says := func(line, words string) {
		t.Helper()
		testbed.Eventually(t, "yakgate "+line+" says "+words, func() bool { return strings.Contains(cli(t, g, line, 0), words) })
	}
	metricIs := func(n int) {
		t.Helper()
		testbed.Eventually(t, fmt.Sprint("the metric is ", n), func() bool {
			_, body := g.Ops("/metrics")
			return strings.Contains(body, fmt.Sprintf("\nyakgate_rollout_not_restored %d\n", n))
		})
	}
	const atOnce = " --path app/app.txt --all --canary 0 --max-parallel 3"
	cli(t, g, "config apply app "+file(t, "app.txt", "good")+atOnce+" --soak 0 --wait", 0)
	cli(t, g, "config apply app "+file(t, "app.txt", "bad")+atOnce+" --soak 1h", 0)
	testbed.Eventually(t, "all have applied it", func() bool {
		return strings.Count(cli(t, g, "events --type ITEM_APPLIED", 0), "ITEM_APPLIED") == 6
	})
	agents[0].Kill()
	if err := os.WriteFile(dirs[1]+"/jammed", nil, 0o600); err != nil {
		t.Fatal(err)
	}

	cli(t, g, "rollout abort app", 0, "rolled_back", "3 not restored")
	says("rollout status app", "stuck (failed: the reload")
	says("rollout list", "2 not restored (away, stuck)")
	cli(t, g, "rollout targets app", 0, "pending: it is not connected", "restored")
	cli(t, g, "config list", 0, "rolled_back, 2 not restored")
	cli(t, g, "config diff app --rollout app", 0, "-good", "+bad")
	metricIs(2)
	if got := read(dirs[0]+"/app.txt") + read(dirs[1]+"/app.txt") + read(dirs[2]+"/app.txt"); got != "badbadgood" {
		t.Errorf("the servers have %q", got)
	}

	agents[0].Start()
	says("rollout list", "1 not restored (stuck)")
	cli(t, g, "rollout status app --wait", 1, "was rolled back", "; 1 not restored (stuck)")
	if err := os.Remove(dirs[1] + "/jammed"); err != nil {
		t.Fatal(err)
	}
	cli(t, g, "config rollback app --again --soak 0 --wait", 0)
	says("events --type ROLLOUT_RESTORED", "ROLLOUT_RESTORED")
	metricIs(0)
	if list := cli(t, g, "rollout list", 0); strings.Contains(list, "not restored") || read(dirs[1]+"/app.txt") != "good" {
		t.Errorf("the stuck server has %q, and the list is\n%s", read(dirs[1]+"/app.txt"), list)
	}
}
