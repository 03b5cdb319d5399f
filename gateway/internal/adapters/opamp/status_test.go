package opamp_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/open-telemetry/opamp-go/protobufs"
	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/audit"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/test/testbed"
)

func TestDescriptionHealthAndCapabilitiesShowInTheFleet(t *testing.T) {
	t.Parallel()
	bothTransports(t, func(t *testing.T, connect func(*agent) *agent) {
		g := start(t)
		a := connect(g.agent("otelcol", g.token("a")))
		a.capabilities = 1 | 2048 | 1<<40
		m := a.full()
		m.AgentDescription.NonIdentifyingAttributes = []*protobufs.KeyValue{
			text("host.name", "web 1"), text("os.type", "linux"), text("service.version", "1.2"), text("protocol", "native"), text("long", strings.Repeat("x", 300)),
		}
		m.Health.ComponentHealthMap = map[string]*protobufs.ComponentHealth{"traces": {LastError: "port in use"}}
		if reply := a.say(m); reply.GetCapabilities() != 127 {
			t.Errorf("the server's capabilities are %b", reply.GetCapabilities())
		}
		wantNothing(t, a.poll())

		got := g.awaitAgent("otelcol@web-1", func(a *apiv1.Agent) bool {
			return a.GetServiceStates()["traces"] == agentv1.ServiceState_SERVICE_STATE_STOPPED
		})
		if got.GetProtocol() != "opamp" || got.GetState() != online || got.GetAgentVersion() != "1.2" || got.GetFacts()["long"] != "" ||
			!slices.Equal(got.GetCapabilities(), []string{"reports_health", "reports_status"}) {
			t.Errorf("the agent is %v", got)
		}
		page, err := g.Fleet.ListAgents(t.Context(), &apiv1.ListAgentsRequest{Selector: "host/protocol=opamp,host/os=linux,group=a"})
		if err != nil || len(page.GetAgents()) != 1 {
			t.Errorf("the selector found %v: %v", page, err)
		}
		if reported := g.status(got.GetInstanceId()).String(); !strings.Contains(reported, "port in use") {
			t.Errorf("its health was lost to a message without one: %s", reported)
		}
	})
}

func TestFullStateIsAskedForAfterAGapAndWhenThereIsNone(t *testing.T) {
	t.Parallel()
	bothTransports(t, func(t *testing.T, connect func(*agent) *agent) {
		g := start(t)
		a := connect(g.agent("a", g.token("a")))
		wantAsked := func(when string) {
			t.Helper()
			for range 2 { // as if the first request were lost
				if m := a.poll(); m.GetFlags() != reportFullState {
					t.Fatalf("%s the reply is %v", when, m)
				}
			}
			wantNothing(t, a.say(a.full()))
			wantNothing(t, a.poll())
		}
		wantAsked("with no state")
		a.sequence++
		wantAsked("after a gap")
	})
}

func TestAPollWithOnlyTheUIDChangesNothing(t *testing.T) {
	t.Parallel()
	g := start(t)
	a := g.agent("a", g.token("a"))
	a.begin()
	bare, err := proto.Marshal(&up{InstanceUid: a.uid})
	check(t, err)
	wantNothing(t, a.decode(a.post(bare)))
	wantNothing(t, a.poll())
	g.awaitAgent("a", connected)
}

func TestComponentsAreAskedForOncePerHash(t *testing.T) {
	t.Parallel()
	g := start(t)
	a := g.agent("a", g.token("a"))
	a.begin()
	hashOnly := func() *up { return &up{AvailableComponents: &protobufs.AvailableComponents{Hash: []byte("1")}} }
	if m := a.say(hashOnly()); m.GetFlags() != uint64(protobufs.ServerToAgentFlags_ServerToAgentFlags_ReportAvailableComponents) {
		t.Fatalf("a new hash got %v", m)
	}
	wantNothing(t, a.say(hashOnly())) // an agent with no components must not loop
}

func TestAnAgentThatStopsPollingIsDegradedAndThenOffline(t *testing.T) {
	t.Parallel()
	g := start(t, heartbeat(100*time.Millisecond))
	a := g.agent("a", g.token("a"))
	a.begin()
	if got := g.awaitAgent("a", func(a *apiv1.Agent) bool { return a.GetState() == offline }); got.GetConnected() {
		t.Error("it is offline and connected")
	}
	degraded := false
	for event, err := range g.ListEvents(t.Context(), &apiv1.ListEventsRequest{}) {
		check(t, err)
		degraded = degraded || event.GetAgentState() == apiv1.AgentState_AGENT_STATE_DEGRADED
	}
	if !degraded {
		t.Error("it was never degraded")
	}
	g.awaitAgent("a", func(got *apiv1.Agent) bool {
		a.poll()
		return got.GetState() == online
	})
}

func TestASilentSocketIsHeardFromThroughPings(t *testing.T) {
	t.Parallel()
	g := start(t, heartbeat(3*time.Second))
	g.agent("a", g.token("a")).dial().begin()
	first := g.awaitAgent("a", connected).GetLastSeen().AsTime()
	g.awaitAgent("a", func(a *apiv1.Agent) bool { return a.GetLastSeen().AsTime().After(first) })
}

func TestAnAgentThatPollsGoesByTheIntervalThatItWasOffered(t *testing.T) {
	t.Parallel()
	g := start(t, heartbeat(time.Hour))
	g.connections("quick", "a", &apiv1.Destinations{Opamp: new(apiv1.Destination), HeartbeatSec: 1})
	a := g.agent("a", g.token("a"))
	a.use(a.begin())
	a.poll()
	g.awaitAgent("a", func(a *apiv1.Agent) bool { return a.GetState() != online })
}

func TestPollsMayGoToAnyGateway(t *testing.T) {
	t.Parallel()
	first, second := pair(t, heartbeat(time.Hour))
	a := first.agent("a", first.token("a"))
	a.begin()
	hop := func() *agent {
		first, second = second, first
		a.site = first
		return a
	}
	for range 4 {
		wantNothing(t, hop().poll())
	}
	r := second.apply("a", "a: 1", 0)
	var offer *down
	testbed.Eventually(t, "the configuration", func() bool { offer = hop().poll(); return hasConfig(offer) })
	wantNothing(t, hop().poll())
	hop().say(configStatus(offer, applied))
	second.awaitRollout(r, succeeded, func() { a.poll() })
	gateways, err := first.Admin.ListGateways(t.Context(), new(apiv1.ListGatewaysRequest))
	check(t, err)
	for _, g := range gateways.GetGateways() {
		if g.GetConnections() > 0 {
			t.Errorf("an agent that cannot be moved counts towards the balance: %v", g)
		}
	}
	if hellos, ends := first.count(audit.AgentHello), first.count(audit.AgentDisconnected); hellos != 1 || ends != 0 {
		t.Errorf("moving between gateways logged %d hellos and %d disconnects", hellos, ends)
	}
}

func TestAnotherGatewayKeepsTheClockOfOneThatHasGone(t *testing.T) {
	t.Parallel()
	first, second := pair(t, heartbeat(300*time.Millisecond))
	first.agent("a", first.token("a")).begin()
	first.stop()
	second.awaitAgent("a", func(a *apiv1.Agent) bool { return a.GetState() == offline })
}

func TestASocketHearsAtOnceOfWhatAnotherGatewayWasTold(t *testing.T) {
	t.Parallel()
	first, second := pair(t, heartbeat(time.Hour))
	a := first.agent("a", first.token("a")).dial()
	a.begin()
	second.apply("a", "a: 1", 0)
	if m := a.next(); !hasConfig(m) {
		t.Fatalf("want the configuration, and got %v", m)
	}
	second.connections("own", "a", &apiv1.Destinations{OwnLogs: &apiv1.Destination{Endpoint: "https://logs.example/v1/logs"}})
	if m := a.next(); m.GetConnectionSettings().GetOwnLogs() == nil {
		t.Fatalf("want the settings, and got %v", m)
	}
	second.enqueue("a", "AGENT_RESTART", "")
	if m := a.next(); m.GetCommand() == nil {
		t.Fatalf("want the restart, and got %v", m)
	}
	_, err := second.Fleet.RevokeAgent(t.Context(), &apiv1.RevokeAgentRequest{Name: "a"})
	check(t, err)
	wantBadRequest(t, a.next(), "revoked")
	if m := a.next(); m != nil {
		t.Errorf("the socket should close, and it said %v", m)
	}
}
