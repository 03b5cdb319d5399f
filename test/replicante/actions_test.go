//go:build unix

package replicante

import (
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io/fs"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/google/uuid"

	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

const succeeded = apiv1.JobState_JOB_STATE_SUCCEEDED

func TestAnActionKeepsWhatItWasScheduledWith(t *testing.T) {
	t.Parallel()
	const id, traceID = "7d0e2a52-3c1f-4b6e-9a41-5f2c8d1e6b30", "5b8aa5a2d2c872e8321cf37308d69df2"
	input, traceparent := filepath.Join(t.TempDir(), "input"), "00-"+traceID+"-051581bf3cb55c13-01"
	g := harness.Start(t, harness.Env("TZ=Asia/Tokyo"))
	g.Agent("db1", scripts(t, "backup.sh", `cat > `+input+`; echo "$TRACEPARENT"`))
	c := callerOf(t, g, "db1")

	body := `{"action_id": "` + strings.ToUpper(id) + `", "args": {"n": 9007199254740993}, "created_ts": "2030-01-31T14:00:00.5+02:00", "requester": "CORE_PLAYBOOK"}`
	if got := c.schedule(script+"backup.sh", body, "X-Ticket", "OPS-7", "Traceparent", traceparent, "Cookie", "hunter2", "X-Api-Key", "hunter2"); got != id {
		t.Fatalf("its ID is %s", got)
	}
	a := c.await(id, "DONE")
	if a.ID != id || a.Kind != script+"backup.sh" || a.Requester != "CORE_PLAYBOOK" || string(a.Args) != `{"n":9007199254740993}` ||
		a.Created.Format(time.RFC3339Nano) != "2030-01-31T12:00:00.5Z" || !maps.Equal(a.Headers, map[string]string{"x-ticket": "OPS-7", "traceparent": traceparent}) {
		t.Errorf("got %+v", a)
	}
	if a.Scheduled.Location() != time.UTC || a.Finished.Location() != time.UTC || !a.Finished.After(a.Scheduled) || time.Since(a.Scheduled).Abs() > time.Hour {
		t.Errorf("it was scheduled at %s, and finished at %s", a.Scheduled, a.Finished)
	}
	if job := g.Await(a.Payload.JobID, succeeded); job.GetTraceId() != traceID || a.Payload.TraceID != traceID || !strings.Contains(a.Payload.Output, traceID) {
		t.Errorf("the trace is lost: %v, %+v", job, a.Payload)
	}
	var given action
	text, err := os.ReadFile(input)
	expect.OK(err)
	if expect.OK(json.Unmarshal(text, &given)); given.ID != id || given.Kind != a.Kind || string(given.Args) != string(a.Args) || !maps.Equal(given.Headers, a.Headers) {
		t.Errorf("the script read %s", text)
	}
	if a = c.await(c.schedule(ping, "{}"), "DONE"); uuid.Validate(a.ID) != nil || a.Requester != "AGENT_API" || string(a.Args) != "null" || time.Since(a.Created).Abs() > time.Hour {
		t.Errorf("the defaults are %+v", a)
	}

	g.Stop()
	expect.OK(filepath.WalkDir(g.Dir, func(path string, _ fs.DirEntry, err error) error {
		if stored, _ := os.ReadFile(path); strings.Contains(string(stored), "hunter2") || strings.Contains(string(stored), c.key) && path != g.Profile {
			t.Errorf("%s holds a credential", path)
		}
		return err
	}))
}

func TestActionsRunInOrderOneAtATime(t *testing.T) {
	t.Parallel()
	harness.Stores(t, func(t *testing.T, store harness.Option) {
		dir := t.TempDir()
		g := harness.Start(t, store)
		g.Agent("db1", scripts(t, "hold", "until [ -e "+dir+"/go ]; do sleep 0.05; done; echo hold >> "+dir+"/log", "mark", "echo mark >> "+dir+"/log"))
		c := callerOf(t, g, "db1")
		if len(c.list("queue"))+len(c.list("finished")) > 0 {
			t.Fatal("there are actions already")
		}
		var want []listed
		for _, kind := range []string{script + "hold", ping, script + "mark"} {
			want = append(want, listed{c.schedule(kind, "{}"), kind, "NEW"})
		}
		want[0].State = c.await(want[0].ID, "RUNNING").State
		g.Await(g.Enqueue(&apiv1.EnqueueJobRequest{ServerId: "db1", Type: "PING"}).GetId(), succeeded) // a job that is no action passes them
		if got, waiting := c.list("queue"), c.action(want[1].ID); !slices.Equal(got, want) || waiting.Finished != nil || len(waiting.history) != 1 {
			t.Errorf("the queue is %v, and its second %+v", got, waiting)
		}

		expect.OK(os.WriteFile(dir+"/go", nil, 0o600))
		c.await(want[2].ID, "DONE")
		slices.Reverse(want)
		for i := range want {
			want[i].State = "DONE"
		}
		if log, _ := os.ReadFile(dir + "/log"); string(log) != "hold\nmark\n" || !slices.Equal(c.list("finished"), want) || len(c.list("queue")) > 0 {
			t.Errorf("they ran as %q, and the finished are %v", log, c.list("finished"))
		}
	})
}

func TestAnActionIDIsTakenOnce(t *testing.T) {
	t.Parallel()
	witness := harness.NewWitness(t)
	g := harness.Start(t)
	g.Agent("db1", scripts(t, "mark", witness.Mark("ran")))
	c, id := callerOf(t, g, "db1"), uuid.NewString()
	body := `{"action_id": "` + id + `"}`

	statuses := make([]int, 8)
	var calls sync.WaitGroup
	for i := range statuses {
		calls.Go(func() { statuses[i] = c.post(script+"mark", body).status })
	}
	calls.Wait()
	if slices.Sort(statuses); statuses[0] != http.StatusOK || statuses[1] != http.StatusConflict || statuses[7] != http.StatusConflict {
		t.Errorf("got %v", statuses)
	}
	c.await(id, "DONE")
	c.refused(c.post(script+"mark", body), http.StatusConflict, "ActionAlreadyExists", id)
	c.refused(c.post(ping, body), http.StatusConflict, "ActionAlreadyExists", id)
	if c.await(c.schedule(ping, ""), "DONE"); witness.Count("ran") != 1 {
		t.Errorf("it ran %d times", witness.Count("ran"))
	}
}

func TestAFailedActionHasItsTrueStateInItsPayload(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	agent := g.Agent("db1", scripts(t, "fail", "seq 20000; echo disk full >&2; exit 3", "crash", "read -r _ _ _ agent _ </proc/$PPID/stat; kill -9 $agent $PPID"))
	c := callerOf(t, g, "db1")
	p := c.await(c.schedule(script+"fail", ""), "FAILED").Payload
	if p.JobState != "JOB_STATE_FAILED" || p.ExitCode != 3 || !strings.Contains(p.Error, "code 3") || !strings.Contains(p.Output, "20000\n") || len(p.Output) > 17<<10 {
		t.Errorf("got %.200v", p)
	}

	crashed := c.schedule(script+"crash", "")
	agent.Wait()
	cancelled := c.schedule(ping, "")
	jobs, err := g.Client.Jobs.ListJobs(g.Context(), &apiv1.ListJobsRequest{Metadata: map[string]string{"replicante.kind": ping}})
	expect.OK(err)
	_, err = g.Client.Jobs.CancelJob(g.Context(), &apiv1.CancelJobRequest{Id: jobs.GetJobs()[0].GetId()})
	expect.OK(err)
	agent.Start()
	for id, state := range map[string]string{crashed: "JOB_STATE_UNKNOWN", cancelled: "JOB_STATE_CANCELLED"} {
		if a := c.await(id, "FAILED"); a.Payload.JobState != state || a.Payload.Error == "" || a.Finished == nil {
			t.Errorf("want %s, got %+v", state, a)
		}
	}
}

func TestAnOfflineAgentFailsReadsAndKeepsItsQueue(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	agent := g.Agent("db1")
	c := callerOf(t, g, "db1")
	version := decode[struct{ Version json.RawMessage }](t, c.get("info/agent"), http.StatusOK, "version").Version
	if hasKeys(t, version, "checkout number taint"); !strings.Contains(string(version), `"number":"dev"`) {
		t.Errorf("the version is %s", version)
	}
	c.refused(c.get("shards"), http.StatusNotFound, "FreeForm", "has no datastore")
	agent.Stop()
	g.AwaitAgent("db1", func(a *apiv1.Agent) bool { return !a.GetConnected() })
	for _, path := range []string{"info/agent", "info/datastore", "shards"} {
		c.refused(c.get(path), http.StatusInternalServerError, "Connection", "db1 is not connected")
	}

	// A list has the next 100, or the last 100.
	var ids []string
	for range limitReplicanteList + 2 {
		ids = append(ids, c.schedule(ping, ""))
	}
	if queue := c.list("queue"); len(queue) != 100 || queue[0].ID != ids[0] || queue[99].ID != ids[99] {
		t.Errorf("the queue has %d, from %v", len(queue), queue[0])
	}
	agent.Start()
	c.await(ids[101], "DONE")
	if finished := c.list("finished"); len(finished) != 100 || finished[0].ID != ids[101] || finished[99].ID != ids[2] {
		t.Errorf("the finished are %d, from %v", len(finished), finished[0])
	}
}

func TestBadRequestsGetReplicantesOwnErrors(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	g.Agent("db1", scripts(t, "backup", "true"), harness.Flags("--deny", "SERVICE_STOP"))
	c := callerOf(t, g, "db1")
	for body, says := range map[string]string{
		`{"args":`: "line 1", `[]`: "JSON object", `{"args": 1, "args": 2}`: "args", `{"args": "x"}`: "object or null",
		`{"action_id": "7"}`: "not a UUID", `{"action_id": 7}`: "action_id", `{"created_ts": "yesterday"}`: "RFC 3339", `{"requester": "ME"}`: "CORE_API",
		`{"args": ` + strings.Repeat("[", 10_000): "deep",
	} {
		c.refused(c.post(ping, body), http.StatusBadRequest, "InvalidArgs", says)
	}
	c.refused(c.post(restart, `{"args": {"service": "redis", "dryrun": true}}`), http.StatusBadRequest, "InvalidArgs", `did you mean "dry_run"`)
	c.refused(c.post(ping, strings.Repeat(" ", limitReplicanteRequestBytes+1)), http.StatusRequestEntityTooLarge, "InvalidArgs", "larger than")
	for kind, says := range map[string]string{
		"": "actions/available", script + "bakup": "backup", script + "a%2F..%2Fbackup": "", restart: "has no datastore", "replicante.io/service.stop": "allowlist",
	} {
		c.refused(c.post(kind, "{}"), http.StatusBadRequest, "ActionNotAvailable", says)
	}
	for _, id := range []string{uuid.NewString(), "nonsense"} {
		if r := c.get("actions/info/" + id); r.status != http.StatusNotFound || len(r.body) > 0 {
			t.Errorf("%s: %d %s", id, r.status, r.body)
		}
	}
	c.refused(c.get("shardz"), http.StatusNotFound, "FreeForm", "no such call")
	c.refused(c.get("actions/schedule/"+ping), http.StatusMethodNotAllowed, "FreeForm", "takes POST")
	c.refused(callerOf(t, g, "db9").get("shards"), http.StatusNotFound, "FreeForm", "db9")
	if len(c.list("queue"))+len(c.list("finished")) > 0 {
		t.Error("a refused action was kept")
	}

	var kinds []string
	for _, k := range c.list("available") {
		kinds = append(kinds, k.Kind)
	}
	if !slices.Equal(kinds, []string{ping, script + "backup", "replicante.io/service.graceful.restart", restart, "replicante.io/service.start"}) || !decode[map[string]bool](t, c.get("actions/"), http.StatusOK, "actions")["actions"] {
		t.Errorf("available are %v", kinds)
	}
}

func TestAKeyMayDoWhatItMayInTheAPI(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	g.Agent("db1", scripts(t, "backup", "true"))
	owner := callerOf(t, g, "db1")
	id := owner.schedule(ping, "")
	keys := 0
	with := func(req *apiv1.CreateKeyRequest) caller {
		keys++
		req.Name = fmt.Sprint("key", keys)
		made := expect.Must(g.Client.Access.CreateKey(g.Context(), req))
		return callerOf(t, g.As(made.GetSecret()), "db1")
	}
	basic := func(text string) string { return "Basic " + base64.StdEncoding.EncodeToString([]byte(text)) }
	for header, status := range map[string]int{
		basic("core:" + owner.key): 200, basic(owner.key + ":"): 200, "bearer " + owner.key: 200, "": 401, basic("core:wrong"): 401, "Bearer " + owner.key[:len(owner.key)-2]: 401,
	} {
		r := owner.do(http.MethodGet, "info/agent", "", "Authorization", header)
		if r.status != status || status == 401 && !strings.HasPrefix(r.header.Get("WWW-Authenticate"), "Basic") {
			t.Errorf("%.10s: %d %s", header, r.status, r.body)
		}
	}
	owner.refused(owner.post(ping, "", "Sec-Fetch-Site", "cross-site"), http.StatusForbidden, "FreeForm", "another site")

	viewer := with(&apiv1.CreateKeyRequest{Role: apiv1.Role_ROLE_VIEWER})
	viewer.await(id, "DONE")
	viewer.refused(viewer.post(ping, ""), http.StatusForbidden, "FreeForm", "enqueuer")
	viewer.refused(viewer.get("shards"), http.StatusForbidden, "FreeForm", "enqueuer")

	pinger := with(&apiv1.CreateKeyRequest{Role: apiv1.Role_ROLE_ENQUEUER, CommandTypes: []string{"PING"}})
	pinger.schedule(ping, "")
	pinger.refused(pinger.post(script+"backup", ""), http.StatusForbidden, "FreeForm", "SCRIPT_RUN")
	pinger.refused(pinger.post(restart, `{"args": {"service": "ols", "dry_run": true}}`), http.StatusForbidden, "FreeForm", "SERVICE_RESTART")
	pinger.refused(pinger.get("shards"), http.StatusForbidden, "FreeForm", "DATASTORE_INFO")

	elsewhere := with(&apiv1.CreateKeyRequest{Role: apiv1.Role_ROLE_ADMIN, Selector: "env=other"})
	elsewhere.refused(elsewhere.get("actions/info/"+id), http.StatusNotFound, "FreeForm", "db1")
	_, err := g.Client.Access.CreateTenant(g.Context(), &apiv1.CreateTenantRequest{Name: "other"})
	expect.OK(err)
	owner.refused(owner.do(http.MethodGet, "actions/info/"+id, "", "Yakgate-Tenant", "other"), http.StatusNotFound, "FreeForm", "db1")
}

func TestTooManyActionsAreRefused(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	g.Agent("db1").Stop()
	c := callerOf(t, g, "db1")
	refusedFor := func(limit *apiv1.UpdateTenantRequest, says string) {
		_, err := g.Client.Access.UpdateTenant(g.Context(), limit)
		expect.OK(err)
		var r reply
		g.Process.Await("a refusal", func() bool { r = c.post(ping, ""); return strings.Contains(string(r.body), says) })
		if c.refused(r, http.StatusTooManyRequests, "FreeForm", says); r.header.Get("Retry-After") == "" {
			t.Error("it does not say when to try again")
		}
	}
	refusedFor(&apiv1.UpdateTenantRequest{Name: "default", MaxWaiting: new(uint32(2))}, "jobs waiting")
	refusedFor(&apiv1.UpdateTenantRequest{Name: "default", EnqueueRate: new(uint32(1))}, "a second")
}

// limitReplicanteRequestBytes is ReplicanteRequestBytes in docs/limits.md.
const limitReplicanteRequestBytes = 128 << 10

// limitReplicanteList is ReplicanteList in docs/limits.md.
const limitReplicanteList = 100
