package e2e

import (
	"crypto/ed25519"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

func TestJobsForAServerThatHasNotEnrolled(t *testing.T) {
	scenes{
		"WaitAndThenRunInOrder":           waitAndThenRun,
		"EndWithTheLastToken":             endWithTheLastToken,
		"EndWhenTheyOrTheTokenExpire":     endByExpiry,
		"AreHiddenByTheTokensLabels":      hiddenByLabels,
		"AreHeldIfItEnrolsWithOtherLabel": heldForOtherLabels,
	}.run(t)
}

// expectServer makes a token for a new server ID.
func expectServer(g *harness.Gateway, labels map[string]string) (serverID, token string) {
	serverID = uuid.NewString()
	return serverID, g.Token(&apiv1.CreateTokenRequest{ServerId: serverID, Labels: labels})
}

func enrolWith(g *harness.Gateway, name, token string) {
	a := g.NewAgent(name)
	a.Token = token
	a.Start()
	g.AwaitAgent(name, (*apiv1.Agent).GetConnected)
}

func shellOn(server, text string) *apiv1.EnqueueJobRequest {
	return (&harness.Agent{Name: server}).Shell(text)
}

func wantEnd(t *testing.T, g *harness.Gateway, job *apiv1.Job, state apiv1.JobState, words string) {
	t.Helper()
	if ended := g.Await(job.GetId(), state); !strings.Contains(ended.GetError().GetMessage(), words) {
		t.Errorf("the job ended with %v, want %q", ended.GetError(), words)
	}
	wantExplanation(t, g, job.GetId(), words)
}

func waitAndThenRun(t *testing.T, g *harness.Gateway) {
	server := uuid.NewString()
	g.Agent(server) // A host that has the ID as its name must not get the jobs.
	token := g.Token(&apiv1.CreateTokenRequest{ServerId: server, Labels: map[string]string{"env": "prod"}})
	witness := harness.NewWitness(t)
	first := g.Enqueue(keyed(shellOn(strings.ToUpper(server), witness.Mark("first")), "first"))
	_, orderKey, _ := ed25519.GenerateKey(nil)
	second := g.Enqueue(must(g.Client.Sign(g.Context(), orderKey, shellOn(server, "grep first "+witness.Path)))(t))
	if second.GetServerId() != server {
		t.Fatalf("the signed job went to %s", second.GetServerId())
	}
	needy := ping(server)
	needy.RequiredCapabilities = []string{"quantum"}
	refused := g.Enqueue(needy)
	unwanted := g.Enqueue(shellOn(server, witness.Mark("unwanted")))
	must(g.Client.Jobs.CancelJob(g.Context(), &apiv1.CancelJobRequest{Id: unwanted.GetId()}))(t)

	if repeat := g.Enqueue(keyed(shellOn(server, witness.Mark("first")), "first")); repeat.GetId() != first.GetId() {
		t.Error("a repeat made a second job")
	}
	wantExplanation(t, g, first.GetId(), "has not enrolled yet")
	if shown := g.CLI("job", "get", first.GetId()); !strings.Contains(shown.Stdout, "has not enrolled yet") {
		t.Errorf("job get gave %+v", shown)
	}
	preview := must(g.Client.Jobs.PreviewJob(g.Context(), &apiv1.PreviewJobRequest{Job: ping(server)}))(t)
	if !strings.Contains(preview.GetWarning(), "has not enrolled") {
		t.Errorf("the preview is %v", preview)
	}
	if listed := collect(t, g.Client.ListJobs(g.Context(), &apiv1.ListJobsRequest{ServerId: server})); len(listed) != 4 {
		t.Errorf("%d jobs are listed for the server", len(listed))
	}
	if agents := collect(t, g.Client.ListAgents(g.Context(), nil)); len(agents) != 1 {
		t.Errorf("the fleet is %v", agents)
	}
	_, err := g.Client.Enqueue(g.Context(), &apiv1.EnqueueJobRequest{ServerId: server, Type: "MY_OWN", ArgsJson: `{"password": "x"}`})
	wantFault(t, err, fault.InvalidArgs, "not known until it has enrolled")
	_, err = g.Client.Enqueue(g.Context(), ping(uuid.NewString()))
	wantFault(t, err, fault.NotFound, "no agent has")

	enrolWith(g, "web-1", token)
	g.Await(second.GetId(), succeeded)
	wantEnd(t, g, refused, rejected, "quantum")
	if witness.Count("first") != 1 || witness.Count("unwanted") != 0 {
		t.Errorf("the first job ran %d times, and the cancelled one %d", witness.Count("first"), witness.Count("unwanted"))
	}
}

func endWithTheLastToken(t *testing.T, g *harness.Gateway) {
	server, token := expectServer(g, nil)
	job := g.Enqueue(keyed(ping(server), "once"))
	spare := g.Token(&apiv1.CreateTokenRequest{ServerId: server})
	must(g.Client.Tokens.RevokeToken(g.Context(), &apiv1.RevokeTokenRequest{Id: token}))(t)
	wantExplanation(t, g, job.GetId(), "has not enrolled yet")
	must(g.Client.Tokens.RevokeToken(g.Context(), &apiv1.RevokeTokenRequest{Id: spare}))(t)
	if repeat := g.Enqueue(keyed(ping(server), "once")); repeat.GetState() != cancelled {
		t.Errorf("once the last token is revoked, the job is %s", repeat.GetState())
	}
	wantEnd(t, g, job, cancelled, "was revoked before the server enrolled")
	_, err := g.Client.Enqueue(g.Context(), ping(server))
	wantFault(t, err, fault.NotFound, "was revoked")
}

func endByExpiry(t *testing.T, g *harness.Gateway) {
	server, _ := expectServer(g, nil)
	brief := ping(server)
	brief.ExpiresSec = 1
	wantEnd(t, g, g.Enqueue(brief), expired, "had not enrolled when the job expired")

	// On a busy machine a token may expire before its job is enqueued.
	for ttl := time.Second; ttl < time.Minute; ttl *= 2 {
		server = uuid.NewString()
		g.Token(&apiv1.CreateTokenRequest{ServerId: server, Ttl: durationpb.New(ttl)})
		if job, err := g.Client.Enqueue(g.Context(), ping(server)); err == nil {
			wantEnd(t, g, job, expired, "before the server enrolled")
			return
		}
	}
	t.Error("no job was accepted")
}

func limitedTo(t *testing.T, g *harness.Gateway, selector string) *harness.Gateway {
	req := &apiv1.CreateKeyRequest{Name: uuid.NewString(), Role: apiv1.Role_ROLE_OPERATOR, Selector: selector}
	return g.As(must(g.Client.Access.CreateKey(g.Context(), req))(t).GetSecret())
}

func hiddenByLabels(t *testing.T, g *harness.Gateway) {
	server, token := expectServer(g, map[string]string{"env": "prod"})
	prod, other := limitedTo(t, g, "env=prod"), limitedTo(t, g, "env!=prod")
	squat := func() {
		t.Helper()
		_, err := other.Client.Tokens.CreateToken(g.Context(), &apiv1.CreateTokenRequest{ServerId: server})
		wantFault(t, err, fault.Conflict, "is in use")
	}
	squat()
	job := prod.Enqueue(ping(server))
	wantExplanation(t, prod, job.GetId(), "has not enrolled yet")
	notOnLinux := limitedTo(t, g, "env=prod,host/os!=linux") // The server may well turn out to run Linux.
	for _, key := range []*harness.Gateway{other, notOnLinux} {
		_, err := key.Client.Enqueue(g.Context(), ping(server))
		wantFault(t, err, fault.NotFound, "no agent has")
		_, err = key.Client.Jobs.GetJob(g.Context(), &apiv1.GetJobRequest{Id: job.GetId()})
		wantFault(t, err, fault.NotFound, "")
	}
	for key, want := range map[*harness.Gateway]int{prod: 1, limitedTo(t, g, "host/protocol=native"): 1, other: 0, notOnLinux: 0} {
		jobs, events := collect(t, key.Client.ListJobs(g.Context(), nil)), key.Events(&apiv1.EventFilter{Types: []string{"JOB_ENQUEUED"}})
		if len(jobs) != want || len(events) != want {
			t.Errorf("a key sees %d jobs and %d events, want %d", len(jobs), len(events), want)
		}
	}
	must(prod.Client.Jobs.CancelJob(g.Context(), &apiv1.CancelJobRequest{Id: job.GetId()}))(t)
	must(g.Client.Tokens.RevokeToken(g.Context(), &apiv1.RevokeTokenRequest{Id: token}))(t)
	squat() // The job is still stored.
}

func heldForOtherLabels(t *testing.T, g *harness.Gateway) {
	server, _ := expectServer(g, map[string]string{"env": "dev"})
	job := limitedTo(t, g, "env=dev").Enqueue(ping(server))
	enrolWith(g, "web-1", g.Token(&apiv1.CreateTokenRequest{ServerId: server, Labels: map[string]string{"env": "prod"}}))
	testbed.Eventually(t, "the job is held", func() bool {
		held := must(g.Client.Jobs.GetJob(g.Context(), &apiv1.GetJobRequest{Id: job.GetId()}))(t)
		return strings.Contains(held.GetHoldReason(), "other labels")
	})
	must(g.Client.Jobs.ReleaseJob(g.Context(), &apiv1.ReleaseJobRequest{Id: job.GetId()}))(t)
	g.Await(job.GetId(), succeeded)
}

func TestAWaitingJobIsItsTenantsAndIsNotRunAgainAfterARestore(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	server, token := expectServer(g, nil)
	witness := harness.NewWitness(t)
	job := g.Enqueue(shellOn(server, witness.Mark("ran")))
	_, err := newTenant(t, g, &apiv1.CreateTenantRequest{Name: "other"}).Client.Enqueue(g.Context(), ping(server))
	wantFault(t, err, fault.NotFound, "no agent has")
	backup := filepath.Join(t.TempDir(), "backup")
	for _, command := range [][]string{{"doctor", "--data-dir", g.Dir, "--ops-listen", g.OpsAddr}, {"backup", "--out", backup}} {
		if r := g.CLI(command...); r.Code != 0 {
			t.Fatalf("%v gave %+v", command, r)
		}
	}
	enrolWith(g, "web-1", token)
	g.Await(job.GetId(), succeeded)

	restored := g.NewPeer()
	if r := harness.Run(t, "yakgate", harness.Flags("restore", backup, "--data-dir", restored.Dir)); r.Code != 0 {
		t.Fatalf("restore gave %+v", r)
	}
	restored.Start()
	enrolWith(restored, "web-1", restored.Token(&apiv1.CreateTokenRequest{ServerId: server}))
	restored.Await(job.GetId(), apiv1.JobState_JOB_STATE_UNKNOWN)
	succeed(restored, shellOn(server, "true"))
	r := restored.CLI("doctor", "--data-dir", restored.Dir, "--ops-listen", restored.OpsAddr)
	if !strings.Contains(r.Stdout, "the indexes match") || witness.Count("ran") != 1 {
		t.Errorf("the job ran %d times, and the check gave %+v", witness.Count("ran"), r)
	}
}
