package cluster

import (
	"slices"
	"testing"
	"time"

	"github.com/yakgate/yakgate/internal/audit"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

// agentWithSpare enrols an agent on one gateway, and lets it reach another afterwards.
func agentWithSpare(t *testing.T, home, spare *harness.Gateway) *harness.Agent {
	t.Helper()
	way := testbed.Proxy(t, spare.AgentAddr)
	way.Cut()
	defer way.Heal()
	return home.Agent("web", harness.Flags("--gateway", home.AgentAddr+","+way.Addr))
}

func TestAGatewayThatComesBackLeavesTheAgentsThatItLostAlone(t *testing.T) {
	t.Parallel()
	for name, fail := range map[string]func(*harness.Gateway, *testbed.TCPProxy) (mend func()){
		"paused":  func(g *harness.Gateway, _ *testbed.TCPProxy) func() { g.Pause(); return g.Resume },
		"cut off": func(_ *harness.Gateway, link *testbed.TCPProxy) func() { link.Blackhole(); return link.Heal },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r, w := testbed.Redis(t), harness.NewWitness(t)
			link := testbed.Proxy(t, r.Addr)
			spare := harness.Start(t, harness.Store(r.URL), fastHeartbeat())
			home := spare.Peer(harness.Store("redis://" + link.Addr))
			a := agentWithSpare(t, home, spare)
			wait, open := gate(t)
			across := home.Enqueue(marking(a, w, "across", wait))
			home.Await(across.GetId(), running)
			awaitMembers(t, spare, 2)

			mend := fail(home, link)
			awaitOn(t, spare, a.Name)
			open()
			spare.Await(across.GetId(), succeeded)
			awaitMembers(t, spare, 1)
			mend()
			awaitMembers(t, spare, 2)
			awaitHeartbeats(t, home, a.Name)

			run(t, home, marking(a, w, "after"))
			wantOnce(t, w, "across", "after")
			wantNobodyWasOffline(t, spare)
		})
	}
}

func TestAGatewayThatWasTakenForDeadDispatchesNothingOnItsOldStream(t *testing.T) {
	t.Parallel()
	spare := harness.Start(t, harness.Store(testbed.Redis(t).URL), fastHeartbeat())
	// With so slow a heartbeat the agent keeps its stream to the paused gateway.
	home := spare.Peer(harness.Flags("--heartbeat", "5m"))
	a, w := home.Agent("web"), harness.NewWitness(t)
	home.Pause()
	spare.AwaitAgent(a.Name, func(a *apiv1.Agent) bool { return !a.GetConnected() })
	job := spare.Enqueue(marking(a, w, "job"))
	home.Resume()

	spare.Await(job.GetId(), succeeded)
	wantOnce(t, w, "job")
	var story []string
	for _, e := range events(spare, audit.AgentHello, audit.AgentDisconnected, audit.JobDispatched) {
		story = append(story, e.GetType())
	}
	if i := slices.Index(story, audit.JobDispatched); story[i-1] != audit.AgentHello || !slices.Contains(story[:i], audit.AgentDisconnected) {
		t.Errorf("the job did not wait for a new connection: %v", story)
	}
}

func TestAStallOfEveryGatewayIsHeldAgainstNoAgent(t *testing.T) {
	t.Parallel()
	all := gateways(t, 2, testbed.Redis(t).URL, fastHeartbeat())
	agents := libraryAgents(all, 6)
	for _, g := range all {
		g.Pause()
	}
	time.Sleep(pastOffline)
	for _, g := range all {
		g.Resume()
	}
	for _, a := range agents {
		run(t, all[0], ping(a.Config.Name))
	}
	awaitHeartbeats(t, all[1], agents[0].Config.Name)
	wantNobodyWasOffline(t, all[0])
}

func TestASurvivorTakesOverPresenceTimeoutsExpiryAndSealing(t *testing.T) {
	t.Parallel()
	all := gateways(t, 2, testbed.Redis(t).URL, fastHeartbeat())
	dead, survivor := all[0], all[1]
	// They know only the one gateway, and are enough to be in partitions that it owns.
	agents := libraryAgents(all[:1], 12)
	a, w := dead.Agent("web"), harness.NewWitness(t)
	wait, _ := gate(t)
	req := marking(a, w, "stranded", wait)
	req.TimeoutSec = 8
	stranded := dead.Enqueue(req)
	awaitMark(t, w, "stranded")
	dead.Kill()

	var waiting []string
	for _, a := range agents {
		req := ping(a.Config.Name)
		req.ExpiresSec = 1
		waiting = append(waiting, survivor.Enqueue(req).GetId())
	}
	for i, a := range agents {
		survivor.Await(waiting[i], expired)
		survivor.AwaitAgent(a.Config.Name, func(a *apiv1.Agent) bool { return a.GetState() == offline && !a.GetConnected() })
	}
	survivor.Await(stranded.GetId(), unknown)
	awaitMembers(t, survivor, 1)
	survivor.Process.Await("the whole log to be sealed", func() bool { return auditStatus(t, survivor).GetUnsealed() == 0 })
}
