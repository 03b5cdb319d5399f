package cluster

import (
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/internal/audit"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

// awaitNoPolling runs jobs one after another, until three have ended within one round
// of the sweep for lost hints. On no machine can that sweep alone do it.
func awaitNoPolling(t *testing.T, g *harness.Gateway, name string) {
	t.Helper()
	const round = 3 * time.Second
	var began []time.Time
	testbed.Eventually(t, "jobs to move faster than a poll would move them", func() bool {
		began = append(began, time.Now())
		job, err := g.Client.Run(g.Context(), ping(name))
		check(t, err)
		check(t, client.Outcome(job))
		return len(began) >= 3 && time.Since(began[len(began)-3]) < round*9/10
	})
}

// anyCall has an agent on the first gateway, and makes every call on the others.
func anyCall(t *testing.T, all []*harness.Gateway) {
	t.Helper()
	home, caller, watcher := all[0], all[1], all[len(all)-1]
	a := home.NewAgent("web")
	a.Token = caller.Token()
	a.Start()
	awaitOn(t, home, a.Name)
	next := follow(t, watcher.Client.WatchEvents(t.Context(), &apiv1.WatchEventsRequest{
		Filter: &apiv1.EventFilter{Types: []string{audit.AgentEnrolled, audit.JobCancelRequested}},
	}))
	wantNext := func(eventType string) {
		t.Helper()
		if e := next(); e.GetType() != eventType {
			t.Fatalf("the event stream gave %v, want %s", e, eventType)
		}
	}
	wantNext(audit.AgentEnrolled)
	awaitNoPolling(t, caller, a.Name)

	t.Log("one key is one job, whose output can be followed, and which can be cancelled")
	w := harness.NewWitness(t)
	first, openFirst := gate(t)
	never, _ := gate(t)
	req := marking(a, w, "long", "echo one", first, "echo two", never)
	id, output := caller.Enqueue(req).GetId(), ""
	if again := home.Enqueue(req).GetId(); again != id {
		t.Fatalf("one key made the jobs %s and %s", id, again)
	}
	for update, err := range watcher.Client.WatchJob(watcher.Context(), &apiv1.WatchJobRequest{Id: id}) {
		check(t, err)
		if update.GetOutput() == nil {
			continue
		}
		switch output += string(update.GetOutput().GetData()); output {
		case "one\n":
			openFirst()
		case "one\ntwo\n":
			wantExit(t, caller.CLI("job", "cancel", id), 0)
		}
	}
	caller.Await(id, cancelled)
	wantNext(audit.JobCancelRequested)
	wantExit(t, caller.CLI("job", "logs", id), 0, "one\ntwo\n")
	wantOnce(t, w, "long")

	t.Log("heartbeats can be watched, and a revocation ends the stream")
	for status, err := range watcher.Client.WatchStatus(watcher.Context(), nil) {
		check(t, err)
		if status.GetName() == a.Name {
			break
		}
	}
	wantExit(t, caller.CLI("agent", "revoke", a.Name), 0)
	a.Await("the agent to hear that it is revoked", func() bool { return strings.Contains(a.Log(), "was revoked") })
	home.Process.Await("the stream to close", func() bool { return connections(t, home) == 0 })
	wantExit(t, home.CLI("audit", "verify", export(t, watcher)), 0)
}

func TestAnyGatewayTakesAnyCallOverTLSAsAnACLUser(t *testing.T) {
	t.Parallel()
	cert, key := testbed.SelfSigned(t)
	addr := testbed.FreeAddr(t)
	_, port, _ := net.SplitHostPort(addr)
	r := testbed.Redis(t, "--tls-port", port, "--tls-cert-file", cert, "--tls-key-file", key, "--tls-ca-cert-file", cert)
	r.DocumentedUser("s3cret")
	all := gateways(t, 3, "rediss://yakgate:s3cret@"+addr, fastHeartbeat(),
		harness.Flags("--store-ca-file", cert, "--store-cert-file", cert, "--store-key-file", key))
	anyCall(t, all)
	backUp(t, all[1])
	if refused, _ := r.Do("acl", "log").Slice(); len(refused) > 0 {
		t.Errorf("the manual's ACL lacks something: %v", refused)
	}
	if slices.ContainsFunc(all, func(g *harness.Gateway) bool { return strings.Contains(g.Log(), "s3cret") }) {
		t.Error("a gateway logged the password")
	}
}

func TestAnyGatewayTakesAnyCallOnValkey(t *testing.T) {
	t.Parallel()
	anyCall(t, gateways(t, 2, testbed.Valkey(t).URL, fastHeartbeat()))
}

func TestAnyGatewayTakesAnyCallWithRedisFarAway(t *testing.T) {
	t.Parallel()
	anyCall(t, gateways(t, 2, testbed.Redis(t).AtDistance(25*time.Millisecond), fastHeartbeat()))
}

func TestAnyGatewayTakesAnyCallOnAClusterWhoseSlotsMove(t *testing.T) {
	t.Parallel()
	c := testbed.Cluster(t)
	all := gateways(t, 2, c.URL, fastHeartbeat())
	c.KeepMovingSlots()
	testbed.Eventually(t, "a gateway to meet a slot that has moved", func() bool {
		return slices.ContainsFunc(c.Masters, func(m *testbed.RedisServer) bool { return m.Info("errorstat_MOVED") != "" })
	})
	anyCall(t, all)
}

func TestLoadSpreadsOverAClustersMasters(t *testing.T) {
	t.Parallel()
	c := testbed.Cluster(t)
	all := gateways(t, 1, c.URL)
	// So many that a master is left without one about once in a million runs.
	for _, a := range libraryAgents(all, 40) {
		run(t, all[0], ping(a.Config.Name))
	}
	for _, m := range c.Masters {
		jobs := 0
		for _, key := range m.Client.Keys(t.Context(), "*records").Val() {
			jobs += len(slices.DeleteFunc(m.Client.HKeys(t.Context(), key).Val(), func(field string) bool { return !strings.HasPrefix(field, "job/") }))
		}
		if refused := m.Info("errorstat_CROSSSLOT"); jobs == 0 || refused != "" {
			t.Errorf("the master at %s has %d jobs, and CROSSSLOT errors: %q", m.Addr, jobs, refused)
		}
	}
}

func TestJobsMoveWithoutHintsAndASilentlyDeadSubscriptionReturns(t *testing.T) {
	t.Parallel()
	r := testbed.Redis(t)
	link := testbed.Proxy(t, r.Addr)
	caller := harness.Start(t, harness.Store(r.URL))
	home := caller.Peer(harness.Store("redis://" + link.Addr))
	a := home.Agent("web")
	run(t, caller, ping(a.Name))

	r.Do("acl", "setuser", "default", "-spublish")
	job, err := caller.Client.Run(caller.Context(), a.Shell("true"))
	check(t, err)
	check(t, client.Outcome(job))
	r.Do("acl", "setuser", "default", "+spublish")

	link.Forget()
	awaitNoPolling(t, caller, a.Name)
}
