package query_test

import (
	"strings"
	"testing"
	"time"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func TestAShellInSQLIsTreatedAsAShell(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	web := g.Agent("web-1")
	g.Agent("web-2").Kill()
	g.AwaitAgent("web-2", func(a *apiv1.Agent) bool { return !a.GetConnected() })
	const sql = "SELECT * FROM shell('echo hunter2')"

	if got := g.CLI("query", "--all", "--json", sql); !strings.Contains(got.Stdout, "hunter2") || parse(t, got.Stdout).Error.Retryable {
		t.Errorf("one that ran on some servers may be repeated: %+v", got)
	}
	g.CLI("query", "--to", "web-1", sql)
	asked := g.Events(&apiv1.EventFilter{ServerId: web.ServerID, Types: []string{audit.ReadRequested}})
	if len(asked) != 1 || asked[0].GetDetails()["sql_sha256"] == "" {
		t.Errorf("the server's events are %v", asked)
	}
	for _, e := range g.Events(nil) {
		if strings.Contains(e.String(), "hunter2") {
			t.Errorf("the command is in %v", e)
		}
	}
	for job, err := range g.Client.ListJobs(g.Context(), new(apiv1.ListJobsRequest)) {
		if err != nil || float64(job.GetTimeoutSec()) <= limitSQLTime.Seconds() {
			t.Errorf("the job would time out before the agent cuts it off: %v, %v", job, err)
		}
	}

	wait, open := gate(t)
	defer open()
	request := &apiv1.CreateBatchRequest{All: true, Type: "QUERY", ArgsJson: `{"sql": "SELECT * FROM shell('` + wait + `')"}`}
	batch := expect.Must(g.Client.StartBatch(g.Context(), request))
	analyst := g.As(newKey(g, &apiv1.CreateKeyRequest{Role: apiv1.Role_ROLE_ENQUEUER, CommandTypes: []string{"QUERY"}}).GetSecret()).Client
	if _, err := analyst.StartBatch(g.Context(), request); !fault.Is(err, fault.Forbidden) {
		t.Errorf("a key without SHELL starts a batch of it: %v", err)
	}
	if _, err := analyst.Batches.CancelBatch(g.Context(), &apiv1.CancelBatchRequest{Id: batch.GetId()}); !fault.Is(err, fault.Forbidden) {
		t.Errorf("a key without SHELL stops a batch of it: %v", err)
	}
}

// limitSQLTime is SQLTime in docs/limits.md.
const limitSQLTime = 25 * time.Second
