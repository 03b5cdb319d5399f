package e2e

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/gateway/internal/adapters/bee/wire"
	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// lines runs a script, and returns its rows as NUMBER=LINE.
func (c beeCaller) lines(t *testing.T, script string) string {
	t.Helper()
	all, last := c.ask("SELECT * FROM shell('"+script+"', 20)", 25)
	if last.Kind != wire.End {
		t.Fatalf("%s: %v", script, last.Failure)
	}
	var lines []string
	for _, row := range all[1 : len(all)-1] {
		lines = append(lines, fmt.Sprint(row.Values[1].GetInteger(), "=", row.Values[0].GetText()))
	}
	return strings.Join(lines, "|")
}

func TestBeesShellLeavesOutBlankLinesAndAQuerysShellKeepsThem(t *testing.T) {
	t.Parallel()
	g, address := startBee(t)
	g.Agent("web-1")
	c := dial(t, address)
	c.connect("agent://:" + ownerKey(g) + "@web-1")
	const script = `printf "\n a\n \t\r\n\nb\n"`
	if got := c.lines(t, script); got != "0= a|1=b" {
		t.Errorf("Bee got %q", got)
	}
	got := g.CLI("query", "--to", "web-1", "--csv", "SELECT line_num FROM shell('"+script+"') WHERE line = 'b'")
	if !strings.Contains(got.Stdout, "web-1,4") {
		t.Errorf("a query got %+v", got)
	}
}

func TestBeesShellGetsTheURLsEnvironmentAndNothingKeepsIt(t *testing.T) {
	t.Parallel()
	g, address := startBee(t)
	agent := g.Agent("web-1", harness.Flags("--log-level", "debug"))
	g.Agent("web-2", harness.Flags("--deny", "SHELL"))
	connect := func(host, environments string) beeCaller {
		c := dial(t, address)
		if refusal := c.connect(driverURL(ownerKey(g), host) + "&environments=" + environments); refusal.Code != 0 {
			t.Fatal(refusal)
		}
		return c
	}
	// "text" is also a word in the header of every result.
	c := connect("web-1", "[ORACLE_HOME : /u01/App:/x, KIND:text,PW:hunter2%2C$(id)]")
	if got := c.lines(t, `echo $BETHUNE_PATH $ORACLE_HOME $KIND; echo "$PW" | tr a-z A-Z`); got != "0=bee /u01/App:/x text|1=HUNTER2,$(ID)" {
		t.Errorf("got %q", got)
	}
	if _, last := connect("web-2", "[PW:hunter2]").ask("SELECT * FROM shell('true')", 25); last.Failure.Code != int32(fault.Unauthorized) {
		t.Errorf("an agent that does not allow SHELL gave %v", last)
	}
	malformed := connect("web-1", "[PW:a,hunter2]")
	if _, last := malformed.ask("SELECT 1", 25); last.Kind != wire.End {
		t.Errorf("a statement that needs no environment gave %v", last)
	}
	if _, last := malformed.ask("SELECT * FROM shell('true')", 25); last.Failure.Code != int32(fault.InvalidArgs) || strings.Contains(last.Failure.Message, "hunter2") {
		t.Errorf("a malformed environment gave %v", last)
	}

	seen := fmt.Sprint(g.Events(nil), g.Log(), agent.Log())
	for job, err := range g.Client.ListJobs(g.Context(), new(apiv1.ListJobsRequest)) {
		expect.OK(err)
		seen += g.CLI("job", "get", "--json", job.GetId()).Stdout
	}
	g.Stop()
	expect.OK(filepath.WalkDir(g.Dir, func(path string, _ fs.DirEntry, err error) error {
		stored, _ := os.ReadFile(path)
		seen += string(stored)
		return err
	}))
	if strings.Contains(seen, "hunter2") {
		t.Error("a value is in a log, an event, a job or the store")
	}
}

func TestBeesShellCallsRunSideBySide(t *testing.T) {
	t.Parallel()
	g, address := startBee(t)
	g.Agent("web-1")
	c := dial(t, address)
	c.connect(driverURL(ownerKey(g), "web-1"))
	// No script ends before all have begun. There are more of them than an agent's slots for other queries.
	const scripts = 6
	dir := t.TempDir()
	for id := range uint32(scripts) {
		script := fmt.Sprintf("cd %s; touch %d; until [ $(ls | wc -l) = %d ]; do sleep 0.1; done", dir, id, scripts)
		c.send(wire.Statement{ID: id, SQL: "SELECT * FROM shell('" + script + "')", Timeout: 25}.Packet())
	}
	for range scripts {
		if _, last := c.answer(); last.Kind != wire.End {
			t.Fatalf("got %v", last)
		}
	}
}
