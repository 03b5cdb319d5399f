package backend

import (
	"fmt"
	"os"
	"strings"
	"testing"

	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

func TestTheLaravelExample(t *testing.T) {
	t.Parallel()
	touchSources(t, phpFolder(t), "testdata/laravel")
	db := startMariaDB(t)
	for name, test := range map[string]func(*testing.T, *harness.Gateway, *panel){
		"reports each outcome once":            reportsEachOutcomeOnce,
		"polls more than 255 times":            pollsMoreThan255Times,
		"outlasts a gateway that is down":      outlastsAGatewayThatIsDown,
		"survives killed workers":              survivesKilledWorkers,
		"lets one of two workers report":       letsOneOfTwoWorkersReport,
		"refuses the sync queue":               refusesTheSyncQueue,
		"resumes lost polls":                   resumesLostPolls,
		"follows an unknown, contradicted job": followsAContradictedJob,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g := harness.Start(t, harness.Flags("--heartbeat", "1s"))
			test(t, g, newPanel(t, db, g))
		})
	}
}

func wantOneStart(t *testing.T, witness *harness.Witness) {
	t.Helper()
	if n := witness.Count("ran"); n != 1 {
		t.Errorf("the command started %d times", n)
	}
}

func reportsEachOutcomeOnce(t *testing.T, g *harness.Gateway, p *panel) {
	g.Agent("web-1")
	p.artisan("panel:order", "web-1", "true", "--dispatches=2")
	p.drain()
	p.artisan("panel:order", "web-1", "exit 3")
	p.drain()
	p.want("ended Succeeded, ended Failed", 0, 0)

	// A refused operation fails once. The scheduler leaves it alone, and queue:retry resumes it.
	p.artisan("panel:order", "web-2", "true")
	p.drain()
	p.artisan("panel:skip", "3600")
	p.artisan("schedule:run")
	p.want("ended Succeeded, ended Failed", 0, 1)
	g.Agent("web-2")
	p.artisan("queue:retry", "all")
	p.drain()
	p.want("ended Succeeded, ended Failed, ended Succeeded", 0, 0)
	want(t, "the outcomes", p.query("SELECT GROUP_CONCAT(outcome ORDER BY outcome) FROM server_operations"),
		"JOB_STATE_FAILED,JOB_STATE_SUCCEEDED,JOB_STATE_SUCCEEDED")
}

func refusesTheSyncQueue(t *testing.T, g *harness.Gateway, p *panel) {
	g.Agent("web-1")
	output, err := p.command([]string{"QUEUE_CONNECTION=sync"}, "panel:order", "web-1", "true").CombinedOutput()
	if err == nil || !strings.Contains(p.lastError(), "QUEUE_CONNECTION") {
		t.Errorf("got %v, %q and %s", err, p.lastError(), output)
	}
	// That queue runs the job inside the request's transaction, so the request fails as a whole.
	want(t, "the operations", p.query("SELECT COUNT(*) FROM server_operations"), "0")
	if events := g.Events(&apiv1.EventFilter{Types: []string{"JOB_ENQUEUED"}}); len(events) > 0 {
		t.Errorf("a job was enqueued: %v", events)
	}
}

func pollsMoreThan255Times(t *testing.T, g *harness.Gateway, p *panel) {
	away, witness := g.Agent("away"), harness.NewWitness(t)
	away.Stop()
	p.artisan("panel:order", "away", witness.Mark("ran"), "--dispatches=2")
	p.work(301)
	want(t, "the polls", p.query("SELECT polls FROM server_operations"), "300")
	p.want("", 1, 0)

	// The queue still serves other jobs.
	g.Agent("web-1")
	p.artisan("panel:order", "web-1", "exit 3")
	testbed.Eventually(t, "the second operation", func() bool {
		p.work(10)
		return p.query("SELECT text FROM notices") == "ended Failed"
	})
	away.Start()
	p.drain()
	p.want("ended Failed, ended Succeeded", 0, 0)
	wantOneStart(t, witness)
}

func outlastsAGatewayThatIsDown(t *testing.T, g *harness.Gateway, p *panel) {
	agent, witness := g.Agent("web-1"), harness.NewWitness(t)
	agent.Stop()
	g.Kill()
	p.artisan("panel:order", "web-1", witness.Mark("ran"))
	p.work(300)
	if last := p.lastError(); !strings.Contains(last, "no answer from the gateway") {
		t.Fatalf("after 300 polls, the last error is %q", last)
	}
	p.want("", 1, 0)
	g.Start()
	agent.Start()
	p.drain()
	p.want("ended Succeeded", 0, 0)
	wantOneStart(t, witness)
}

func survivesKilledWorkers(t *testing.T, g *harness.Gateway, p *panel) {
	witness, gate := harness.NewWitness(t), newGate(t)
	g.Agent("web-1")
	p.artisan("panel:order", "web-1", witness.Mark("ran")+"; "+gate.wait())
	p.workUntilKilled("SET job_id")
	p.workUntilKilled("insert into `jobs`")
	p.want("", 1, 0)
	// This worker has queued the next poll, and leaves its own in the queue too.
	p.workUntilKilled("delete from `jobs`")
	p.want("", 2, 0)
	p.work(40)
	p.want("", 1, 0)

	gate.open(t)
	g.Await(p.jobID(), apiv1.JobState_JOB_STATE_SUCCEEDED)
	p.workUntilKilled("insert into `notices`")
	want(t, "the outcome of a poll that did not commit", p.query("SELECT outcome FROM server_operations"), "NULL")
	p.workUntilKilled("delete from `jobs`")
	p.want("ended Succeeded", 1, 0)
	p.drain()
	p.want("ended Succeeded", 0, 0)
	wantOneStart(t, witness)
}

func letsOneOfTwoWorkersReport(t *testing.T, g *harness.Gateway, p *panel) {
	g.Agent("web-1").Stop()
	p.artisan("panel:order", "web-1", "true", "--dispatches=2")
	// The late worker has read the row before the other one commits.
	gate := newGate(t)
	late := testbed.StartCmd(t, p.command([]string{"STOP_BEFORE=SET polls", "GATE=" + string(gate)}, workerArgs(1)...))
	late.Await("the late worker", func() bool {
		_, err := os.Stat(string(gate) + ".waiting")
		return err == nil
	})
	p.work(1)
	gate.open(t)
	want(t, "the late worker's exit code", fmt.Sprint(late.Wait()), "0")
	p.want("", 1, 0)
}

func resumesLostPolls(t *testing.T, g *harness.Gateway, p *panel) {
	gate := newGate(t)
	g.Agent("web-1")
	p.artisan("panel:order", "web-1", gate.wait(), "--dispatches=0")
	p.artisan("schedule:run")
	p.artisan("schedule:run")
	p.want("", 1, 0)
	p.work(3)
	p.query("DELETE FROM jobs")
	gate.open(t)
	p.artisan("panel:skip", "700")
	p.artisan("schedule:run")
	p.drain()
	p.want("ended Succeeded", 0, 0)

	// The gateway has deleted a job whose outcome is recorded.
	p.query("UPDATE server_operations SET job_id = UUID(), next_poll_at = 0")
	p.artisan("schedule:run")
	p.want("ended Succeeded", 1, 0)
	p.drain()
	p.want("ended Succeeded", 0, 0)
}

func followsAContradictedJob(t *testing.T, g *harness.Gateway, p *panel) {
	link, gate := testbed.Proxy(t, g.AgentAddr), newGate(t)
	witness := harness.NewWitness(t)
	request := g.Agent("web-1", harness.Flags("--gateway", link.Addr)).Shell(witness.Mark("ran") + "; " + gate.wait() + "; exit 9")
	// An operation's own job would take five minutes to become unknown, so the row gets one with a short timeout.
	request.TimeoutSec = 5
	id := g.Enqueue(request).GetId()
	testbed.Eventually(t, "the command to start", func() bool { return witness.Count("ran") > 0 })
	link.Cut()
	gate.open(t)
	// The second panel first looks when the job is already contradicted.
	late := newPanel(t, p.db, g)
	for _, each := range []*panel{p, late} {
		each.artisan("panel:order", "web-1", "unused")
		each.query(fmt.Sprintf("UPDATE server_operations SET job_id = '%s'", id))
	}
	resolve := func(state string, review bool) {
		call(t, g, new(apiv1.Job), 200, "POST /v1/jobs/"+id+"/resolve", fmt.Sprintf(`{"state": %q, "review": %t}`, state, review))
	}

	g.Await(id, apiv1.JobState_JOB_STATE_UNKNOWN)
	p.work(3)
	p.want("", 1, 0)
	resolve("JOB_STATE_SUCCEEDED", false)
	p.work(3)
	p.want("ended Succeeded", 1, 0)

	link.Heal()
	testbed.Eventually(t, "the late result", func() bool {
		return call(t, g, new(apiv1.Job), 200, "GET /v1/jobs/"+id, "").GetContradicted()
	})
	p.work(3)
	p.want("ended Succeeded, contradicted Succeeded by Failed", 1, 0)
	want(t, "advance", late.artisan("panel:advance"), "Unknown\n")
	late.work(3)
	late.want("contradicted Succeeded by Failed", 1, 0)

	resolve("JOB_STATE_FAILED", true)
	late.drain()
	late.want("contradicted Succeeded by Failed, ended Failed, reviewed Failed", 0, 0)
	p.drain()
	p.want("ended Succeeded, contradicted Succeeded by Failed, reviewed Failed", 0, 0)
	want(t, "the row", p.query("SELECT outcome, review FROM server_operations"), "JOB_STATE_FAILED\tdone")
}
