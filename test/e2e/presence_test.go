package e2e

import (
	"slices"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/internal/audit"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

func TestPresence(t *testing.T) {
	scenes{
		"ASilentAgentIsDegradedThenOfflineAndReturns": aSilentAgent,
		"LiveStatusCarriesHeartbeatsThatAreNotStored": liveStatus,
	}.run(t, harness.Flags("--heartbeat", "250ms"))
}

func aSilentAgent(t *testing.T, g *harness.Gateway) {
	a := g.Agent("web")
	// changes returns the last three changes of state.
	changes := func() string {
		var states []string
		for _, e := range eventsOf(g, a.Name, audit.AgentStateChanged) {
			if e.GetDetails()["previous"] != "" {
				states = append(states, strings.TrimPrefix(e.GetAgentState().String(), "AGENT_STATE_"))
			}
		}
		return strings.Join(states[max(len(states)-3, 0):], " ")
	}
	a.Pause() // its connection stays open
	g.AwaitAgent(a.Name, func(a *apiv1.Agent) bool {
		return a.GetState() == apiv1.AgentState_AGENT_STATE_OFFLINE && !a.GetConnected()
	})
	if got := changes(); got != "ONLINE DEGRADED OFFLINE" {
		t.Errorf("the log has %s", got)
	}
	job := g.Enqueue(ping(a.Name))
	wantExplanation(t, g, job.GetId(), "web has been offline for ")
	a.Resume()
	g.Await(job.GetId(), succeeded)
	testbed.Eventually(t, "its return to be logged", func() bool { return strings.HasSuffix(changes(), "ONLINE") })
}

func liveStatus(t *testing.T, g *harness.Gateway) {
	g.LibraryAgents(1, nil)
	a, beats := g.Agent("web"), 0
	for status, err := range g.Client.WatchStatus(g.Context(), &apiv1.WatchStatusRequest{Name: a.Name}) {
		load := must(status, err)(t).GetSystemLoad()
		if status.GetServerId() != a.ServerID || status.GetCapabilityHash() == "" || load.GetMemoryPercent() <= 0 || load.GetDiskTotalBytes() == 0 {
			t.Errorf("the status is %v", status)
		}
		for _, service := range []string{"nginx", "apache", "ols", "mysql", "redis", "docker"} {
			if status.GetServiceStates()[service] == agentv1.ServiceState_SERVICE_STATE_UNSPECIFIED {
				t.Errorf("%s has no state in %v", service, status)
			}
		}
		if beats++; beats == 3 {
			if version := harness.Run(t, "yak-agent", harness.Flags("--version")).Stdout; status.GetAgentVersion() == "" || !strings.Contains(version, status.GetAgentVersion()) {
				t.Errorf("the agent says that it is %q, and its heartbeat %q", version, status.GetAgentVersion())
			}
			break
		}
	}
	if seen := g.AwaitAgent(a.Name, (*apiv1.Agent).GetConnected); seen.GetSystemLoad() == nil || seen.GetFingerprint() == "" || !seen.GetLastSeen().AsTime().After(seen.GetEnrolledAt().AsTime()) {
		t.Errorf("the agent is %v", seen)
	}
	if slices.ContainsFunc(g.Events(nil), func(e *apiv1.Event) bool { return e.GetType() == agentv1.EventType_AGENT_HEARTBEAT.String() }) {
		t.Error("a heartbeat is in the log")
	}
}

func TestTheCleanUpOfAnOldStreamLeavesTheNewOneOnline(t *testing.T) {
	t.Parallel()
	harness.Stores(t, func(t *testing.T, store harness.Option) {
		g := harness.Start(t, store, harness.Flags("--heartbeat", "10m"))
		network := testbed.Proxy(t, g.AgentAddr)
		a := g.Agent("web", harness.Flags("--gateway", network.Addr))
		first := g.AwaitAgent(a.Name, (*apiv1.Agent).GetConnected).GetRemoteAddress()
		network.Forget()
		a.Kill()
		a.Start()
		g.AwaitAgent(a.Name, func(a *apiv1.Agent) bool { return a.GetRemoteAddress() != first })
		network.Heal() // only now does the old stream close
		for range 10 {
			succeed(g, ping(a.Name))
		}
		hellos, ends := eventsOf(g, a.Name, audit.AgentHello), eventsOf(g, a.Name, audit.AgentDisconnected)
		if len(hellos) != 2 || len(ends) != 0 {
			t.Errorf("the log has %v and %v", hellos, ends)
		}
	})
}

func TestCertificatesRenewByThemselvesWhileAJobRuns(t *testing.T) {
	t.Parallel()
	harness.Stores(t, func(t *testing.T, store harness.Option) {
		g, witness := harness.Start(t, store, harness.Flags("--cert-ttl", "5s", "--heartbeat", "2s")), harness.NewWitness(t)
		a := g.Agent("web")
		wait, open := newGate(t)
		job := g.Await(g.Enqueue(a.Shell(witness.Mark("ran")+"; echo before; "+wait+"; echo after")).GetId(), running)
		end := g.AwaitAgent(a.Name, (*apiv1.Agent).GetConnected).GetCertificateExpiresAt().AsTime()
		g.AwaitAgent(a.Name, func(a *apiv1.Agent) bool { return a.GetConnected() && a.GetLastSeen().AsTime().After(end) })
		open()
		if job = g.Await(job.GetId(), succeeded); job.GetResult().GetOutput() != "before\nafter\n" || witness.Count("ran") != 1 {
			t.Errorf("it ran %d times, and is %v", witness.Count("ran"), job)
		}
		if issued := eventsOf(g, a.Name, audit.CertificateIssued); len(issued) == 0 {
			t.Error("no renewal is in the log")
		}
	})
}
