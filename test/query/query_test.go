// Package query_test queries real agents through each interface of a real gateway.
package query_test

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

type failure struct {
	Code, Message string
	Retryable     bool
}

type document struct {
	Columns []string
	Rows    [][]any
	Targets int
	Failed  []struct {
		Name  string
		Error failure
	}
	CutOff []struct{ Name, Reason string } `json:"cut_off"`
	Error  *failure
}

func parse(t *testing.T, text string) (d document) {
	t.Helper()
	if err := json.Unmarshal([]byte(text), &d); err != nil {
		t.Fatalf("%v in %.500s", err, text)
	}
	slices.SortStableFunc(d.Rows, func(a, b []any) int { return strings.Compare(a[0].(string), b[0].(string)) })
	return d
}

func trusting(g *harness.Gateway) *tls.Config {
	config := &tls.Config{RootCAs: x509.NewCertPool()}
	config.RootCAs.AppendCertsFromPEM([]byte(expect.Must(client.LoadProfile(g.Profile)).CA))
	return config
}

func ownerKey(g *harness.Gateway) string { return expect.Must(client.LoadProfile(g.Profile)).APIKey }

func newKey(g *harness.Gateway, req *apiv1.CreateKeyRequest) *apiv1.CreateKeyResponse {
	req.Name = "caller"
	return expect.Must(g.Client.Access.CreateKey(g.Context(), req))
}

func post(g *harness.Gateway, accept, body string) (status int, reply string) {
	req := expect.Must(http.NewRequestWithContext(g.Context(), http.MethodPost, "https://"+g.APIAddr+"/v1/query", strings.NewReader(body)))
	req.Header = http.Header{"Authorization": {"Bearer " + ownerKey(g)}, "Accept": {accept}}
	response, err := (&http.Transport{TLSClientConfig: trusting(g), DisableKeepAlives: true}).RoundTrip(req)
	if err != nil {
		return 0, err.Error()
	}
	defer response.Body.Close()
	return response.StatusCode, string(expect.Must(io.ReadAll(response.Body)))
}

// gate is a shell command that ends once open has been called.
func gate(t *testing.T) (command string, open func()) {
	path := filepath.Join(t.TempDir(), "open")
	return fmt.Sprintf("until [ -e %s ]; do sleep 0.05; done", path), func() { expect.OK(os.WriteFile(path, nil, 0o600)) }
}

func TestOneQueryReachesTheFleetThroughEveryInterface(t *testing.T) {
	t.Parallel()
	harness.Stores(t, func(t *testing.T, store harness.Option) {
		g := harness.Start(t, store)
		g.Agent("web-1")
		g.Agent("web-2")
		g.Agent("gone").Stop()
		g.AwaitAgent("gone", func(a *apiv1.Agent) bool { return !a.GetConnected() })

		const sql = "SELECT 7 AS i, 1.5 AS r, 'é' AS t, x'0102' AS b, NULL AS n"
		printed := g.CLI("query", "--all", "--json", sql)
		d := parse(t, printed.Stdout)
		if !slices.Equal(d.Columns, []string{"agent", "i", "r", "t", "b", "n"}) ||
			!reflect.DeepEqual(d.Rows, [][]any{{"web-1", 7.0, 1.5, "é", "AQI=", nil}, {"web-2", 7.0, 1.5, "é", "AQI=", nil}}) ||
			d.Targets != 3 || len(d.Failed) != 1 || d.Failed[0].Name != "gone" || d.Error.Code != "ERR_UNAVAILABLE" ||
			printed.Code != 1 || !strings.Contains(printed.Stderr, "gone: ERR_UNAVAILABLE") {
			t.Errorf("the command line gave %+v", printed)
		}
		events, read := g.Events(nil), g.Events(&apiv1.EventFilter{Types: []string{"READ_REQUESTED"}})
		if len(read) != 1 || read[0].GetDetails()["sql"] != sql || slices.ContainsFunc(events, func(e *apiv1.Event) bool { return e.GetJobId() != "" }) {
			t.Errorf("the log has %v", events)
		}

		// REST gives the same document, except that each interface names its own remedy.
		for i := range d.Failed {
			message := &d.Failed[i].Error.Message
			*message = strings.Replace(*message, "`yakgate agent get`", "GET /v1/agents/{name}", 1)
		}
		request := fmt.Sprintf(`{"all": true, "sql": %q}`, sql)
		if status, reply := post(g, "*/*", request); status != http.StatusOK || !reflect.DeepEqual(parse(t, reply), d) {
			t.Errorf("REST gave %d and %s", status, reply)
		}
		if _, reply := post(g, "text/event-stream", request); strings.Count(reply, `data: {"host":`) != 3 || strings.Count(reply, `{"integer":"7"}`) != 2 {
			t.Errorf("the events are %s", reply)
		}
		if status, reply := post(g, "*/*", `{"all": true, "sqll": "SELECT 1"}`); status != http.StatusBadRequest || !strings.Contains(reply, "sqll") {
			t.Errorf("a mistyped field gave %d and %s", status, reply)
		}
		if status, reply := post(g, "*/*", `{"server_id": "web-9", "sql": "SELECT 1"}`); status != http.StatusNotFound {
			t.Errorf("an unknown server gave %d and %s", status, reply)
		}
	})
}

func TestTheFiguresAreThoseOfDfAndProc(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	g.Agent("web-1")
	var disk, memory float64
	expect.Must(fmt.Sscanf(string(expect.Must(exec.Command("sh", "-c", "df -Pk / | awk 'NR == 2 {print $2}'; grep MemTotal /proc/meminfo").Output())), "%f\nMemTotal: %f", &disk, &memory))
	printed := g.CLI("query", "--to", "web-1", "--json", "SELECT f.total_bytes, m.total_bytes FROM filesystem() f, memory_usage() m WHERE mount_on = '/'")
	if d := parse(t, printed.Stdout); printed.Code != 0 || !reflect.DeepEqual(d.Rows, [][]any{{"web-1", disk * 1024, memory * 1024}}) {
		t.Errorf("got %+v, want %.0f and %.0f KiB", printed, disk, memory)
	}
}

func TestAQuickServersRowsComeWhileASlowOneIsAtWork(t *testing.T) {
	t.Parallel()
	g, witness := harness.Start(t), harness.NewWitness(t)
	g.Agent("quick")
	slow := g.Agent("slow")
	wait, open := gate(t)
	// A statement that runs a shell waits in the lane behind this job.
	g.Await(g.Enqueue(slow.Shell(wait)).GetId(), apiv1.JobState_JOB_STATE_RUNNING)
	sql := fmt.Sprintf("SELECT count(*) FROM shell('%s')", strings.ReplaceAll(witness.Mark("ran"), "'", "''"))
	var order []string
	for part, err := range g.Client.Query(g.Context(), &apiv1.QueryRequest{All: true, Sql: sql}) {
		if h := expect.Must(part, err).GetHost(); h.GetError() != nil {
			t.Fatal(h)
		}
		for _, row := range part.GetRows().GetRows() {
			order = append(order, row.GetValues()[0].GetText())
			open()
		}
	}
	if !slices.Equal(order, []string{"quick", "slow"}) || witness.Count("ran") != 2 {
		t.Errorf("rows came from %v, and the shell ran %d times", order, witness.Count("ran"))
	}
}

func TestTheClientDoesNotRepeatAQueryThatHasBegun(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	g.Agent("web-1")
	wait, open := gate(t)
	defer open()
	starts := 0
	var last error
	for part, err := range g.Client.Query(g.Context(), &apiv1.QueryRequest{All: true, Sql: "SELECT * FROM shell('" + wait + "')"}) {
		if last = err; part.GetTargets() > 0 {
			if starts++; starts == 1 {
				g.Kill()
				g.Start()
			}
		}
	}
	if starts != 1 || !fault.Is(last, fault.OutcomeUnknown) || fault.IsRetryable(last) {
		t.Errorf("it began %d times, and ended with %v", starts, last)
	}
}

func TestAKeyAsksOnlyItsOwnServers(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	g.Agent("web-1")
	g.Agent("db-1")
	g.CLI("agent", "label", "web-1", "tier=web")
	confined := g.As(newKey(g, &apiv1.CreateKeyRequest{Role: apiv1.Role_ROLE_ENQUEUER, Selector: "tier=web", CommandTypes: []string{"QUERY"}}).GetSecret())
	if got := confined.CLI("query", "--all", "--csv", "SELECT -1 AS n"); got.Code != 0 || got.Stdout != "agent,n\nweb-1,-1\n" {
		t.Errorf("got %+v", got)
	}
	for code, args := range map[string][]string{
		"ERR_NOT_FOUND": {"--to", "db-1", "SELECT 1"}, "ERR_FORBIDDEN": {"--all", "SELECT * FROM read_file('/etc/hostname')"},
	} {
		if got := confined.CLI(append([]string{"query", "--json"}, args...)...); got.Code != 1 || parse(t, got.Stdout).Error.Code != code {
			t.Errorf("%v gave %+v", args, got)
		}
	}
}
