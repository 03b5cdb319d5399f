package opamp_test

import (
	"strings"
	"testing"

	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/test/testbed"
)

// library starts the agents of tools/opampclient, which are opamp-go's own client.
type library struct {
	*site
	program, scheme string
	current         bool
}

// running is one such agent. Its name is also that of its group.
type running struct {
	*testbed.Process
	name, token string
}

func (l library) start(name, token string, flags ...string) running {
	l.t.Helper()
	flags = append(flags, "-name", name, "-token", token, "-url", l.url(l.scheme), "-ca", l.ca)
	return running{testbed.Start(l.t, l.program, flags...), name, token}
}

func (l library) join(name string, flags ...string) running {
	l.t.Helper()
	a := l.start(name, l.token(name), flags...)
	l.awaitAgent(name, connected)
	return a
}

func (a running) awaitLines(words string, n int) {
	a.Await(a.name+" to print "+words, func() bool { return strings.Count(a.Log(), words) >= n })
}

func (l library) awaitStatus(name string, cond func(*apiv1.OpampAgent) bool) {
	l.t.Helper()
	testbed.Eventually(l.t, "the status of "+name, func() bool { return cond(l.status(name)) })
}

func usesItsOffer(s *apiv1.OpampAgent) bool {
	return s.GetCertificateSerial() != "" && s.GetCertificateSerial() == s.GetOfferedSerial()
}

func has(words string) func(*apiv1.OpampAgent) bool {
	return func(s *apiv1.OpampAgent) bool { return strings.Contains(s.String(), words) }
}

// TestClients takes each release of the client through each capability, on each transport.
func TestClients(t *testing.T) {
	t.Parallel()
	for release, program := range map[string]string{"v0.25.0": "opampclient", "v0.14.0": "opampclient-old"} {
		for _, scheme := range []string{"wss", "https"} {
			t.Run(release+"/"+scheme, func(t *testing.T) {
				t.Parallel()
				path := testbed.Program(t, program)
				for name, test := range map[string]func(*testing.T, library){
					"status": testStatus, "configuration": testConfiguration, "packages": testPackages, "telemetry": testTelemetry,
					"certificates": testCertificates, "request": testRequest, "approval": testApproval, "jobs": testJobs, "identity": testIdentity,
				} {
					t.Run(name, func(t *testing.T) {
						test(t, library{start(t, trustOnFirstUse), path, scheme, program == "opampclient"})
					})
				}
			})
		}
	}
}

func testStatus(t *testing.T, l library) {
	a := l.join("a")
	got := l.awaitAgent("a", func(a *apiv1.Agent) bool {
		return a.GetServiceStates()["agent"] == agentv1.ServiceState_SERVICE_STATE_RUNNING
	})
	a.awaitLines("uid "+got.GetInstanceId(), 1)
	if l.current {
		l.awaitStatus("a", has("otlp"))
	}
	l.restart()
	l.awaitAgent("a", func(a *apiv1.Agent) bool { return connected(a) && a.GetGatewayId() != got.GetGatewayId() })
	if code := a.Stop(); code != 0 {
		t.Errorf("it ended with %d", code)
	}
	if l.scheme == "wss" {
		l.awaitAgent("a", func(a *apiv1.Agent) bool { return !a.GetConnected() })
	}
}

func testConfiguration(t *testing.T, l library) {
	a := l.join("a")
	l.awaitRollout(l.apply("a", "level: good", 0), succeeded)
	testbed.Eventually(t, "the effective configuration", func() bool { return strings.Contains(l.effective("a"), "level: good") })
	for i, bad := range []string{"level: refuse", "level: crash"} {
		l.awaitRollout(l.apply("a", bad, 3600), rolledBack)
		a.awaitLines("level: good", i+2)
		l.awaitAgent("a", func(a *apiv1.Agent) bool {
			return a.GetServiceStates()["agent"] == agentv1.ServiceState_SERVICE_STATE_RUNNING
		})
		if n := strings.Count(a.Log(), bad); n != 1 {
			t.Errorf("%q was offered %d times", bad, n)
		}
	}
}

func testPackages(t *testing.T, l library) {
	a := l.join("a")
	l.awaitRollout(l.assign("a", "plugin", "addon", "1", strings.Repeat("x", 700_000)), succeeded)
	if a.awaitLines("installed plugin type 1 size 700000", 1); l.current {
		a.awaitLines("signature signed", 1)
	}
	if r := l.awaitRollout(l.assign("a", "plugin", "addon", "2", "refuse"), rolledBack); !strings.Contains(r.String(), "it says to refuse") {
		t.Errorf("the roll-out does not say why: %v", r)
	}
	r, err := l.rollouts.DeletePackage(t.Context(), &apiv1.DeletePackageRequest{Name: "plugin", Plan: plan(0)})
	check(t, err)
	l.awaitRollout(r, succeeded)
	a.awaitLines("deleted plugin", 1)
	l.awaitRollout(l.assign("a", "collector", "top-level", "1", "binary"), succeeded)
	a.awaitLines("installed collector type 0 size 6", 1)
	if n := strings.Count(a.Log(), "refused plugin"); n != 1 {
		t.Errorf("the bad package was tried %d times", n)
	}
}

func testTelemetry(_ *testing.T, l library) {
	a := l.join("a")
	to := func(signal string) *apiv1.Destination {
		return &apiv1.Destination{Endpoint: "https://otlp.example/v1/" + signal, Headers: map[string]string{"Key": "k"}}
	}
	l.connections("a", "a", &apiv1.Destinations{
		OwnMetrics: to("metrics"), OwnTraces: to("traces"), OwnLogs: to("logs"),
		OtherConnections: map[string]*apiv1.Destination{"db": {Endpoint: "db.example:5432", Settings: map[string]string{"pool": "4"}}},
	})
	for _, signal := range []string{"metrics", "traces", "logs"} {
		a.awaitLines("own "+signal+" https://otlp.example/v1/"+signal+" map[Key:[k]]", 1)
	}
	if a.awaitLines("other db db.example:5432 map[pool:4]", 1); l.current {
		l.awaitStatus("a", has("last_connection_settings_hash"))
	}
}

func testCertificates(t *testing.T, l library) {
	l.connections("a", "a", &apiv1.Destinations{Opamp: new(apiv1.Destination), HeartbeatSec: 2})
	a := l.join("a")
	l.awaitStatus("a", usesItsOffer)
	before, err := l.opamp.RotateOpampCertificate(t.Context(), &apiv1.RotateOpampCertificateRequest{Name: "a"})
	check(t, err)
	l.awaitStatus("a", func(s *apiv1.OpampAgent) bool {
		return usesItsOffer(s) && s.GetCertificateSerial() != before.GetCertificateSerial()
	})
	_, err = l.Tokens.RevokeToken(t.Context(), &apiv1.RevokeTokenRequest{Id: before.GetTokenId()})
	check(t, err)
	l.awaitJob(l.enqueue("a", "AGENT_RESTART", ""), jobSucceeded)
	if n := strings.Count(a.Log(), "certificate for a new key"); n != 2 {
		t.Errorf("it was offered %d certificates", n)
	}
}

func testRequest(_ *testing.T, l library) {
	l.join("a", "-csr").awaitLines("certificate for its own key", 1)
	l.awaitStatus("a", usesItsOffer)
}

func testApproval(t *testing.T, l library) {
	l.start("a", "")
	l.awaitAgent("a", (*apiv1.Agent).GetAwaitingApproval)
	_, err := l.Fleet.ApproveAgent(t.Context(), &apiv1.ApproveAgentRequest{Name: "a"})
	check(t, err)
	l.awaitAgent("a", func(a *apiv1.Agent) bool { return connected(a) && !a.GetUnauthenticated() })
}

func testJobs(t *testing.T, l library) {
	a := l.join("a")
	l.awaitJob(l.enqueue("a", "AGENT_RESTART", ""), jobSucceeded)
	l.awaitJob(l.enqueue("a", "CUSTOM_MESSAGE", `{"capability": "io.example.echo", "type": "ask", "data": "anybody?"}`), jobSucceeded)
	l.awaitStatus("a", has("anybody?"))
	if n := strings.Count(a.Log(), "restart"); n != 1 {
		t.Errorf("it restarted %d times", n)
	}
}

func testIdentity(t *testing.T, l library) {
	first := l.join("a")
	duplicate := l.start("duplicate", first.token, "-uid", l.awaitAgent("a", connected).GetInstanceId())
	testbed.Eventually(t, "one of the two to get a new UID", func() bool { return strings.Contains(first.Log()+duplicate.Log(), "assigned") })
	testbed.Eventually(t, "both to be in the fleet", func() bool {
		page, err := l.Fleet.ListAgents(t.Context(), new(apiv1.ListAgentsRequest))
		return err == nil && len(page.GetAgents()) == 2 && page.GetAgents()[0].GetName() != page.GetAgents()[1].GetName()
	})
	if l.current { // the old client cannot ask
		asker := l.join("asker", "-ask-uid")
		asker.awaitLines("assigned "+l.awaitAgent("asker", connected).GetInstanceId(), 1)
		if n := strings.Count(asker.Log(), "assigned"); n != 1 {
			t.Errorf("it was assigned %d UIDs", n)
		}
	}
}
