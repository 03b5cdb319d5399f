package e2e

import (
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/google/uuid"

	"github.com/yakgate/yakgate/agent"
	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

func TestTenants(t *testing.T) {
	scenes{
		"AKeyKeepsToItsCommandsAndSelector":      aKeyKeepsToItsLimits,
		"AKeyThatEndsLosesItsCallsAndStreams":    aKeyThatEnds,
		"AReinstalledHostKeepsItsIDAndHoldsJobs": aReinstalledHost,
		"DecommissioningIsOneCall":               decommissioning,
	}.run(t)
}

func TestATenantsRateAndQueueLimitsBindItAlone(t *testing.T) {
	t.Parallel()
	harness.Stores(t, func(t *testing.T, store harness.Option) {
		g := harness.Start(t, store)
		slow := newTenant(t, g, &apiv1.CreateTenantRequest{Name: "slow", EnqueueRate: 1})
		short := newTenant(t, g, &apiv1.CreateTenantRequest{Name: "short", MaxWaiting: 2})
		for _, tenant := range []*harness.Gateway{g, slow, short} {
			tenant.LibraryAgents(1, nil)[0].Stop()
			tenant.AwaitAgent("lib-0", disconnected)
		}
		accepted, err := -1, error(nil)
		for ; err == nil && accepted < 200; accepted++ {
			_, err = slow.Client.Enqueue(g.Context(), ping("lib-0"))
		}
		wantFault(t, err, fault.LimitExceeded, "1 jobs a second")
		if stored := collect(t, slow.Client.ListJobs(g.Context(), nil)); len(stored) != accepted || err == nil || fault.From(err).RetryAfter() <= 0 {
			t.Errorf("%d jobs were accepted and %d stored, and then came %v", accepted, len(stored), fault.From(err).Proto())
		}

		first := short.Enqueue(keyed(ping("lib-0"), "first"))
		short.Enqueue(ping("lib-0"))
		_, err = short.Client.Enqueue(g.Context(), ping("lib-0"))
		wantFault(t, err, fault.LimitExceeded, "2 jobs waiting")
		short.Enqueue(keyed(ping("lib-0"), "first")) // a repeat takes no room
		must(short.Client.Jobs.CancelJob(g.Context(), &apiv1.CancelJobRequest{Id: first.GetId()}))(t)
		short.Enqueue(ping("lib-0"))

		noRetries := g.As(must(client.LoadProfile(g.Profile))(t).APIKey)
		for range 10 {
			noRetries.Enqueue(ping("lib-0"))
		}
	})
}

// printed runs a command that must print one word.
func printed(t *testing.T, g *harness.Gateway, args ...string) string {
	t.Helper()
	r := g.CLI(args...)
	if r.Code != 0 || len(strings.Fields(r.Stdout)) != 1 {
		t.Fatalf("%v gave %+v", args, r)
	}
	return strings.TrimSpace(r.Stdout)
}

func aKeyKeepsToItsLimits(t *testing.T, g *harness.Gateway) {
	envs := []string{"test", "prod"}
	g.LibraryAgents(2, func(i int, c *agent.Config) {
		c.Name, c.Token = envs[i], g.Token(&apiv1.CreateTokenRequest{Labels: map[string]string{"env": envs[i]}})
	})
	hidden := succeed(g, ping("prod"))
	key := g.As(printed(t, g, "key", "create", "ci", "--role", "operator", "--command", "PING", "-l", "env=test"))
	c, ctx, own := key.Client, g.Context(), succeed(key, ping("test"))

	_, err := c.Enqueue(ctx, &apiv1.EnqueueJobRequest{ServerId: "test", Type: "shell", ArgsJson: `{"command": "true"}`})
	wantFault(t, err, fault.Forbidden, "only PING")
	_, err = c.Batches.CreateBatch(ctx, &apiv1.CreateBatchRequest{All: true, Type: "SHELL", ArgsJson: `{"command": "true"}`})
	wantFault(t, err, fault.Forbidden, "only PING")
	for _, name := range []string{"prod", hidden.GetServerId()} {
		_, err = c.Enqueue(ctx, ping(name))
		wantFault(t, err, fault.NotFound, "no agent")
	}
	_, err = c.Jobs.GetJob(ctx, &apiv1.GetJobRequest{Id: hidden.GetId()})
	wantFault(t, err, fault.NotFound, "no job")
	_, err = c.Fleet.LabelAgent(ctx, &apiv1.LabelAgentRequest{Name: "prod", Set: map[string]string{"env": "test"}})
	wantFault(t, err, fault.Forbidden, "labels")
	for what, servers := range map[string][]string{
		"agents":  mapped(collect(t, c.ListAgents(ctx, nil)), (*apiv1.Agent).GetServerId),
		"jobs":    mapped(collect(t, c.ListJobs(ctx, nil)), (*apiv1.Job).GetServerId),
		"events":  mapped(key.Events(nil), (*apiv1.Event).GetServerId),
		"targets": mapped(must(c.Batches.PreviewBatch(ctx, &apiv1.PreviewBatchRequest{Batch: &apiv1.CreateBatchRequest{All: true, Type: "PING"}}))(t).GetTargets(), (*apiv1.PreviewTarget).GetServerId),
	} {
		if !slices.Equal(slices.Compact(servers), []string{own.GetServerId()}) {
			t.Errorf("the key sees the %s of %v, and its own server is %s", what, servers, own.GetServerId())
		}
	}
}

func aKeyThatEnds(t *testing.T, g *harness.Gateway) {
	secret := printed(t, g, "key", "create", "leaked", "--role", "viewer")
	leaked, brief := g.As(secret), g.As(printed(t, g, "key", "create", "brief", "--role", "viewer", "--ttl", "1s"))
	stream := must(leaked.Client.Events.WatchEvents(g.Context(), new(apiv1.WatchEventsRequest)))(t)
	must(stream.Recv())(t)
	must(g.Client.Access.RevokeKey(g.Context(), &apiv1.RevokeKeyRequest{Id: secret}))(t)
	_, err := leaked.Client.Access.WhoAmI(g.Context(), new(apiv1.WhoAmIRequest))
	wantFault(t, err, fault.Unauthorized, "revoked")
	for err = nil; err == nil; {
		_, err = stream.Recv()
	}
	wantFault(t, err, fault.Unauthorized, "revoked")

	testbed.Eventually(t, "the key to expire", func() bool {
		_, err = brief.Client.Access.WhoAmI(g.Context(), new(apiv1.WhoAmIRequest))
		return err != nil
	})
	wantFault(t, err, fault.Unauthorized, "expired")
}

func aReinstalledHost(t *testing.T, g *harness.Gateway) {
	id, witness := uuid.NewString(), harness.NewWitness(t)
	old, fresh := g.NewAgent("old"), g.NewAgent("fresh")
	old.Token = printed(t, g, "token", "create", "--server-id", strings.ToUpper(id), "--label", "env=prod")
	old.Start()
	g.AwaitAgent(id, (*apiv1.Agent).GetConnected)
	history := succeed(g, ping(id))
	old.Stop()
	g.AwaitAgent(id, disconnected)
	wanted, unwanted := g.Enqueue(old.Shell(witness.Mark("wanted"))), g.Enqueue(old.Shell(witness.Mark("unwanted")))
	_, err := g.Client.Tokens.CreateToken(g.Context(), &apiv1.CreateTokenRequest{ServerId: id})
	wantFault(t, err, fault.Conflict, "replaces it")

	fresh.Token = printed(t, g, "token", "create", "--server-id", id, "--replace")
	fresh.Start()
	if a := g.AwaitAgent(fresh.Name, (*apiv1.Agent).GetConnected); a.GetServerId() != id || !maps.Equal(a.GetLabels(), map[string]string{"env": "prod"}) {
		t.Errorf("the new agent is %v", a)
	}
	succeed(g, fresh.Shell("true")) // the held jobs do not stand in its way
	wantExplanation(t, g, wanted.GetId(), "held because it was enqueued before the host was reinstalled")
	if witness.Count("wanted") != 0 {
		t.Error("a held job ran")
	}
	must(g.Client.Jobs.CancelJob(g.Context(), &apiv1.CancelJobRequest{Id: unwanted.GetId()}))(t)
	must(g.Client.Jobs.ReleaseJob(g.Context(), &apiv1.ReleaseJobRequest{Id: wanted.GetId()}))(t)
	g.Await(wanted.GetId(), succeeded)

	old.Start()
	old.Await("the old agent to be refused", func() bool { return strings.Contains(old.Log(), "was replaced") })
	jobs := mapped(collect(t, g.Client.ListJobs(g.Context(), &apiv1.ListJobsRequest{ServerId: fresh.Name})), (*apiv1.Job).GetId)
	if !slices.Contains(jobs, history.GetId()) || witness.Count("wanted") != 1 || witness.Count("unwanted") != 0 {
		t.Errorf("the server's jobs are %v, and the held ones ran %d and %d times", jobs, witness.Count("wanted"), witness.Count("unwanted"))
	}
}

func decommissioning(t *testing.T, g *harness.Gateway) {
	a := g.Agent("web")
	wait, _ := newGate(t)
	begun, waiting := g.Await(g.Enqueue(a.Shell(wait)).GetId(), running), g.Enqueue(a.Shell("true"))
	must(g.Client.Fleet.DecommissionAgent(g.Context(), &apiv1.DecommissionAgentRequest{Name: a.Name}))(t)
	for id, want := range map[string]apiv1.JobState{begun.GetId(): apiv1.JobState_JOB_STATE_UNKNOWN, waiting.GetId(): cancelled} {
		if job := must(g.Client.Jobs.GetJob(g.Context(), &apiv1.GetJobRequest{Id: id}))(t); job.GetState() != want {
			t.Errorf("want %s, got %v", want, job)
		}
	}
	a.Await("the agent to be cut off", func() bool { return strings.Contains(a.Log(), "decommissioned by") })
	_, err := g.Client.Enqueue(g.Context(), ping(a.ServerID))
	wantFault(t, err, fault.NotFound, "no agent")
	if left := collect(t, g.Client.ListAgents(g.Context(), nil)); len(left) != 0 || len(eventsOf(g, a.ServerID, audit.AgentDecommissioned)) != 1 {
		t.Errorf("the fleet has %v, and the log %v", left, eventsOf(g, a.ServerID))
	}
}
