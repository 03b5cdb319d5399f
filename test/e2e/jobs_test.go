package e2e

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/shirou/gopsutil/v4/process"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

func TestJobs(t *testing.T) {
	scenes{
		"AJobRunsOnEitherTransport":            aJobRunsOnEitherTransport,
		"200EnqueuesWithOneKeyRunOnce":         enqueuesWithOneKeyRunOnce,
		"ALaneKeepsItsOrderWhileOthersPass":    aLaneKeepsItsOrder,
		"AJobAfterAnotherRunsOnlyIfThatWorked": aJobAfterAnother,
		"ATimeoutEndsTheShellsChildrenToo":     aTimeoutEndsChildren,
		"AJobForAStoppedHostWaitsOrExpires":    aJobForAStoppedHost,
		"OutputIsWatchedLiveAndResumed":        outputIsWatchedLive,
		"AReceiptProvesTheOrderAndTheAnswer":   aReceiptProves,
	}.run(t)
}

func aJobRunsOnEitherTransport(t *testing.T, g *harness.Gateway) {
	for _, transport := range []string{"grpc", "websocket"} {
		a := g.Agent(transport, harness.Flags("--transport", transport))
		if got := g.AwaitAgent(a.Name, (*apiv1.Agent).GetConnected).GetTransport(); got != transport {
			t.Errorf("connected by %s, want %s", got, transport)
		}
		job := must(g.Client.Run(g.Context(), a.Shell("echo hello")))(t)
		if job.GetState() != succeeded || job.GetResult().GetOutput() != "hello\n" || job.GetServerId() != a.ServerID || len(job.GetTraceId()) != 32 {
			t.Errorf("the job is %v", job)
		}
		var story []string
		for _, e := range g.Events(&apiv1.EventFilter{JobId: job.GetId()}) {
			if story = append(story, e.GetType()); e.GetTraceId() != job.GetTraceId() {
				t.Errorf("%v is not in the job's trace", e)
			}
		}
		want := []string{audit.JobEnqueued, audit.JobDispatched, audit.CommandAck, audit.JobStarted, audit.CommandProgress, audit.CommandLog, audit.CommandResult}
		if !slices.Equal(story, want) {
			t.Errorf("the events are %v, want %v", story, want)
		}
		wantExplanation(t, g, job.GetId(), "it succeeded on "+a.Name)

		job = g.Await(g.Enqueue(a.Shell("echo oops >&2; exit 7")).GetId(), failed)
		if r := job.GetResult(); r.GetExitCode() != 7 || r.GetOutput() != "oops\n" || job.GetError().GetCode() != fault.ExecutionFailed {
			t.Errorf("the job is %v", job)
		}
		succeed(g, ping(a.ServerID))
	}
}

func enqueuesWithOneKeyRunOnce(t *testing.T, g *harness.Gateway) {
	a, witness := g.Agent("web"), harness.NewWitness(t)
	ids, start, ctx := make([]string, 200), make(chan struct{}), g.Context()
	var callers sync.WaitGroup
	for i := range ids {
		callers.Go(func() {
			req := keyed(a.Shell(witness.Mark("ran")), "once")
			req.ServerId = []string{a.Name, a.ServerID}[i%2]
			req.ArgsJson = strings.Repeat(" ", i) + req.GetArgsJson()
			<-start
			job, err := g.Client.Enqueue(ctx, req)
			if ids[i] = job.GetId(); err != nil {
				t.Error(err)
			}
		})
	}
	close(start)
	callers.Wait()
	if ids = slices.Compact(ids); len(ids) != 1 {
		t.Fatalf("the callers got %v", ids)
	}
	g.Await(ids[0], succeeded)
	if again := g.Enqueue(keyed(a.Shell(witness.Mark("ran")), "once")); again.GetId() != ids[0] || again.GetState() != succeeded {
		t.Errorf("a later repeat got %v", again)
	}
	succeed(g, a.Shell("true")) // any second run would have come before it in the lane
	if runs, made := witness.Count("ran"), len(eventsOf(g, a.Name, audit.JobEnqueued))-1; runs != 1 || made != 1 {
		t.Errorf("%d jobs were made, and the command ran %d times", made, runs)
	}
}

func aLaneKeepsItsOrder(t *testing.T, g *harness.Gateway) {
	a, witness := g.Agent("web"), harness.NewWitness(t)
	wait, open := newGate(t)
	first := g.Await(g.Enqueue(a.Shell(wait+"; "+witness.Mark("0"))).GetId(), running)
	var last *apiv1.Job
	for _, word := range []string{"1", "2", "3", "4"} {
		last = g.Enqueue(a.Shell(witness.Mark(word)))
	}
	dropped := g.Enqueue(a.Shell(witness.Mark("cancelled")))
	if job := must(g.Client.Jobs.CancelJob(g.Context(), &apiv1.CancelJobRequest{Id: dropped.GetId()}))(t); job.GetState() != cancelled {
		t.Errorf("after a cancel the job is %v", job)
	}
	beside := a.Shell(witness.Mark("beside"))
	beside.Lane = "other"
	succeed(g, beside)
	succeed(g, ping(a.Name))
	wantExplanation(t, g, first.GetId(), "running on web")
	wantExplanation(t, g, last.GetId(), "job "+first.GetId()+" is running")

	open()
	succeed(g, a.Shell("true"))
	if got := string(must(os.ReadFile(witness.Path))(t)); got != "beside\n0\n1\n2\n3\n4\n" {
		t.Errorf("the commands ran as %q", got)
	}
}

func aJobAfterAnother(t *testing.T, g *harness.Gateway) {
	db, web, witness := g.Agent("db"), g.Agent("web"), harness.NewWitness(t)
	after := func(before *apiv1.Job, word string) *apiv1.Job {
		req := web.Shell(witness.Mark(word))
		req.After = before.GetId()
		return g.Enqueue(req)
	}
	wait, open := newGate(t)
	good, bad := g.Enqueue(db.Shell(wait+"; "+witness.Mark("migrate"))), g.Enqueue(db.Shell("exit 1"))
	deploy, never := after(good, "deploy"), after(bad, "never")
	norThis := after(never, "never")
	succeed(g, ping(web.Name))
	wantExplanation(t, g, deploy.GetId(), "waits for job "+good.GetId())

	open()
	g.Await(deploy.GetId(), succeeded)
	wantFault(t, fault.FromProto(g.Await(never.GetId(), cancelled).GetError()), fault.Cancelled, bad.GetId())
	g.Await(norThis.GetId(), cancelled)
	g.Await(after(good, "late").GetId(), succeeded)
	if got := string(must(os.ReadFile(witness.Path))(t)); got != "migrate\ndeploy\nlate\n" {
		t.Errorf("the commands ran as %q", got)
	}
}

func aTimeoutEndsChildren(t *testing.T, g *harness.Gateway) {
	a := g.Agent("web")
	wait, _ := newGate(t)
	req := a.Shell("(" + wait + ") & echo $!; wait")
	var job *apiv1.Job
	// A busy machine may need more time to get as far as the child.
	for req.TimeoutSec = 1; job.GetResult().GetOutput() == "" && req.GetTimeoutSec() < 60; req.TimeoutSec *= 3 {
		job = g.Await(g.Enqueue(req).GetId(), failed)
	}
	if job.GetError().GetCode() != fault.Timeout {
		t.Errorf("the job is %v", job)
	}
	child := &process.Process{Pid: int32(must(strconv.Atoi(strings.TrimSpace(job.GetResult().GetOutput())))(t))}
	testbed.Eventually(t, "the child to end", func() bool {
		status, err := child.Status()
		return err != nil || slices.Contains(status, process.Zombie)
	})
}

func aJobForAStoppedHost(t *testing.T, g *harness.Gateway) {
	a, witness := g.Agent("web"), harness.NewWitness(t)
	a.Stop()
	before := g.AwaitAgent(a.Name, disconnected)
	hasty := a.Shell(witness.Mark("hasty"))
	hasty.ExpiresSec = 1
	hastyID, id := g.Enqueue(hasty).GetId(), g.Enqueue(a.Shell(witness.Mark("patient"))).GetId()
	wantFault(t, fault.FromProto(g.Await(hastyID, expired).GetError()), fault.Expired, "never started")
	if job := must(g.Client.Jobs.WaitJob(g.Context(), &apiv1.WaitJobRequest{Id: id, Timeout: durationpb.New(time.Millisecond)}))(t); job.GetState() != queued {
		t.Errorf("a short wait gave %v", job)
	}
	if r := g.CLI("job", "explain", id); r.Code != 0 || !strings.Contains(r.Stdout, "web has ") || !strings.Contains(r.Stdout, "expires in 23 h") {
		t.Errorf("the explanation is %+v", r)
	}

	a.Start() // with its used token
	g.Await(id, succeeded)
	if agents := collect(t, g.Client.ListAgents(g.Context(), nil)); len(agents) != 1 || agents[0].GetAgentId() != before.GetAgentId() {
		t.Errorf("after its restart the fleet is %v", agents)
	}
	if witness.Count("patient") != 1 || witness.Count("hasty") != 0 {
		t.Errorf("the commands ran as %q", must(os.ReadFile(witness.Path))(t))
	}
}

func outputIsWatchedLive(t *testing.T, g *harness.Gateway) {
	a := g.Agent("web")
	wait, open := newGate(t)
	req := &apiv1.WatchJobRequest{Id: g.Enqueue(a.Shell("echo first; " + wait + "; echo second")).GetId()}
	for update, err := range g.Client.WatchJob(g.Context(), req) {
		if chunk := must(update, err)(t).GetOutput(); string(chunk.GetData()) == "first\n" {
			req.AfterSeq = chunk.GetSeq()
			break
		}
	}
	open()
	updates, rest := collect(t, g.Client.WatchJob(g.Context(), req)), ""
	for _, update := range updates {
		rest += string(update.GetOutput().GetData())
	}
	if rest != "second\n" || updates[len(updates)-1].GetJob().GetState() != succeeded {
		t.Errorf("the resumed watch gave %v", updates)
	}
}

func aReceiptProves(t *testing.T, g *harness.Gateway) {
	a := g.Agent("web")
	job := succeed(g, &apiv1.EnqueueJobRequest{ServerId: a.Name, Type: "SHELL", ArgsJson: `{"command": "echo proven", "secret_env": {"PASSWORD": "hunter22"}}`})
	receipt := g.CLI("job", "receipt", job.GetId()).Stdout
	verify := func(text string) (*apiv1.VerifyReport, int) {
		path, report := filepath.Join(t.TempDir(), "receipt.json"), new(apiv1.VerifyReport)
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		r := g.CLI("audit", "verify", path, "--json")
		if err := protojson.Unmarshal([]byte(r.Stdout), report); err != nil {
			t.Fatalf("%v in %+v", err, r)
		}
		return report, r.Code
	}
	report, code := verify(receipt)
	proven, output := report.GetJob(), sha256.Sum256([]byte("proven\n"))
	if code != 0 || !report.GetOk() || proven.GetId() != job.GetId() || proven.GetState() != succeeded || proven.GetOrderedBy() != job.GetOrderedBy() ||
		!strings.Contains(proven.GetArgsJson(), "echo proven") || proven.GetAnswer().GetOutputSha256() != hex.EncodeToString(output[:]) {
		t.Errorf("exit code %d, with %v", code, report)
	}
	if strings.Contains(receipt+fmt.Sprint(report, job, g.Events(nil))+g.Log()+a.Log(), "hunter22") {
		t.Error("the secret is shown")
	}
	if report, code = verify(strings.Replace(receipt, audit.CommandResult, audit.CommandError, 1)); code != 1 || report.GetOk() {
		t.Errorf("an edited receipt gave exit code %d, with %v", code, report)
	}
}

func TestAJobForAStoppedAgentSurvivesTheGatewayBeingKilled(t *testing.T) {
	t.Parallel()
	harness.Stores(t, func(t *testing.T, store harness.Option) {
		g, witness := harness.Start(t, store), harness.NewWitness(t)
		a := g.Agent("web")
		a.Stop()
		g.AwaitAgent(a.Name, disconnected)
		req := keyed(a.Shell(witness.Mark("ran")), "once")
		id := g.Enqueue(req).GetId()
		g.Kill()

		g.Start()
		g.Await(id, queued)
		a.Start()
		g.Await(id, succeeded)
		if again := g.Enqueue(req); again.GetId() != id || witness.Count("ran") != 1 {
			t.Errorf("it ran %d times, and a repeat got %v", witness.Count("ran"), again)
		}
	})
}
