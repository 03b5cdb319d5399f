//go:build linux

package recovery_test

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/yakgate/yakgate/internal/audit"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

func phases() []string { return []string{"prepared", "activated", "steady"} }

func TestJobsFlowForAMinuteThroughRenewalsAndARotation(t *testing.T) {
	t.Parallel()
	const span, renewalsPerPhase = time.Minute, 5
	s, counter := newSite(t, harness.Flags("--cert-ttl", "3s")), newCounter(t)
	agents := []*harness.Agent{
		s.Agent("grpc", harness.Flags("--transport", "grpc")),
		s.Agent("websocket", harness.Flags("--transport", "websocket")),
	}
	away := s.Agent("away")
	s.ping(away.Name)
	away.Stop()
	waiting, oldCA := s.send(away, "waited"), stateOf(t, away).chain[1]
	long := s.marked(agents[0], "long", counter.command())
	long.Lane, long.TimeoutSec = "long", 3600
	longID := s.Enqueue(long).GetId()
	s.awaitMark("long")

	// The last stretch runs on the new keys alone.
	stretches, jobs := append(phases(), ""), 0
	for i, next := range stretches {
		behind := func() bool {
			return min(len(s.events("grpc", audit.CertificateIssued)), len(s.events("websocket", audit.CertificateIssued))) < (i+1)*renewalsPerPhase
		}
		pace := time.NewTicker(100 * time.Millisecond)
		for end := time.Now().Add(span / time.Duration(len(stretches))); time.Now().Before(end); <-pace.C {
			jobs++
			s.works(agents[jobs%len(agents)], fmt.Sprint("job-", jobs))
		}
		pace.Stop()
		testbed.Eventually(t, "renewals", func() bool { return !behind() })
		if next != "" {
			// The phase changes with jobs on their way.
			first, second := s.send(agents[0], next+"-0"), s.send(agents[1], next+"-1")
			wantText(t, s.cli(0, "rotate"), next)
			s.Await(first, succeeded)
			s.Await(second, succeeded)
		}
	}

	counter.stop()
	wantWholeCount(t, s.Await(longID, succeeded).GetResult().GetOutput())
	away.Start()
	s.Await(waiting, succeeded)
	seen := map[string]bool{}
	for _, mark := range s.marks() {
		if seen[mark] {
			t.Errorf("the witness saw %s again", mark)
		}
		seen[mark] = true
	}
	for _, a := range append(agents, away) {
		if stateOf(t, a).chain[1].Equal(oldCA) {
			t.Errorf("agent %s still has a certificate from the old CA", a.Name)
		}
	}
	t.Logf("%d jobs, %d renewals", len(seen), len(s.events("", audit.CertificateIssued)))
}

// Here the certificate has not expired: it is its CA that is no longer trusted.
func TestAHostThatWasOffDuringRotationsFollowsTheNewBundle(t *testing.T) {
	t.Parallel()
	transports(t, func(t *testing.T, transport harness.Option) {
		s := newSite(t)
		a := s.Agent("web-1", transport)
		earlier := s.send(a, "earlier")
		s.Await(earlier, succeeded)
		a.Stop()
		waiting, old := s.send(a, "waited"), stateOf(t, a)
		for _, phase := range append(phases(), phases()...) {
			wantText(t, s.cli(0, "rotate"), phase)
		}
		if _, err := old.connect(s); err == nil {
			t.Error("a certificate from a retired CA still connects")
		}

		a.Start()
		s.Await(waiting, succeeded)
		s.wantStarts("waited", 1)
		for _, id := range []string{earlier, waiting} {
			s.cli(0, "audit", "verify", write(t, "receipt.json", s.CLI("job", "receipt", id).Stdout))
		}
	})
}

func TestAHostThatWasOffPastItsCertificateReturnsOnlyWithinTheWindow(t *testing.T) {
	t.Parallel()
	const window = time.Second
	s := newSite(t, harness.Flags("--cert-ttl", "3s"))
	a, stolen := s.Agent("web-1"), s.Agent("stolen")
	for _, off := range []*harness.Agent{a, stolen} {
		s.ping(off.Name)
		off.Stop()
	}
	s.cli(0, "agent", "revoke", stolen.Name)
	waiting := s.send(a, "waited")
	for _, off := range []*harness.Agent{a, stolen} {
		time.Sleep(time.Until(stateOf(t, off).chain[0].NotAfter.Add(window)))
	}
	stolen.Start()
	awaitLog(t, stolen.Log, "an operator must act", "revoked")

	s.Stop()
	s.Start(harness.Flags("--recovery-window", window.String()))
	a.Start()
	awaitLog(t, a.Log, "an operator must act", "--recovery-window")
	s.wantStarts("waited", 0)

	s.Stop()
	s.Start(harness.Flags("--recovery-window", "30d"))
	s.Await(waiting, succeeded)
	for _, event := range s.events(a.Name, audit.CertificateIssued) {
		if event.GetDetails()["expired_for"] != "" {
			return
		}
	}
	t.Error("no event says that an expired certificate was renewed")
}

func TestAnAgentThatDiedBeforeSavingItsNewCertificateUsesTheOld(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	a := s.Agent("web-1")
	s.works(a, "before")
	a.Kill()
	old := stateOf(t, a)
	old.renew(s)
	a.Start()
	s.works(a, "after")
	if issued := s.events(a.Name, audit.CertificateIssued); len(issued) != 1 || !stateOf(t, a).chain[0].Equal(old.chain[0]) {
		t.Errorf("the agent needed another certificate; %d were issued", len(issued))
	}
}

func TestRevokingCutsTheStreamAndSettlesTheJobs(t *testing.T) {
	t.Parallel()
	harness.Stores(t, func(t *testing.T, store harness.Option) {
		// With so slow a heartbeat, only the revocation itself can end a stream.
		s, gate := newSite(t, store, harness.Flags("--heartbeat", "10m")), newGate(t)
		bystander := s.Agent("bystander")
		for _, transport := range []string{"grpc", "websocket"} {
			a := s.Agent(transport, harness.Flags("--transport", transport))
			started, waiting := s.begin(a, transport+"-started", gate.wait()), s.send(a, transport+"-waiting")
			follower := s.after(waiting, bystander, transport+"-follower")
			identity := read(t, filepath.Join(a.Dir, "identity.json"))

			s.cli(0, "agent", "revoke", a.Name, "--reason", "laptop stolen")
			awaitLog(t, a.Log, "lost the connection", "an operator must act", "laptop stolen", "token")
			wantText(t, s.Await(started, unknown).GetError().GetMessage(), "revoked")
			wantText(t, s.Await(waiting, cancelled).GetError().GetMessage(), "revoked")
			s.Await(follower, cancelled)
			wantText(t, s.cli(1, "run", "PING", "--to", a.Name), "revoked")

			a.Kill()
			a.Start()
			awaitLog(t, a.Log, "cannot connect", "an operator must act", "laptop stolen")
			if read(t, filepath.Join(a.Dir, "identity.json")) != identity || !a.Running() {
				t.Error("the revoked agent did not keep its keys and go on trying")
			}
			s.wantStarts(transport+"-waiting", 0)
		}
		s.works(bystander, "unharmed")
	})
}

func TestARevokedHostComesBackAsItsLogSays(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	a := s.Agent("web-1")
	s.ping(a.Name)
	s.cli(0, "agent", "revoke", a.Name)
	awaitLog(t, a.Log, "empty its state folder", "yakgate token create --server-id "+a.ServerID+" --replace")
	a.Stop()
	check(t, os.RemoveAll(a.Dir))
	a.Token = s.CLI("token", "create", "--server-id", a.ServerID, "--replace").Stdout
	a.Start()
	if back := s.AwaitAgent(a.Name, (*apiv1.Agent).GetConnected); back.GetServerId() != a.ServerID {
		t.Errorf("server %s came back as %s", a.ServerID, back.GetServerId())
	}
	s.works(a, "back")
}

// clone is a second machine, booted from an image of an agent that is not running.
func (s *site) clone(a *harness.Agent) *harness.Agent {
	s.t.Helper()
	twin := s.NewAgent(a.Name)
	twin.Dir = snapshot(s.t, a.Dir)
	return twin
}

func TestAnImageThatIsBootedTwiceIsQuarantinedUntilTheOperatorChooses(t *testing.T) {
	t.Parallel()
	harness.Stores(t, func(t *testing.T, store harness.Option) {
		const quarantined = apiv1.AgentState_AGENT_STATE_QUARANTINED
		s, gate := newSite(t, store, harness.Flags("--heartbeat", "1s")), newGate(t)
		original := s.Agent("web-1")
		original.Stop()
		twin := s.clone(original)
		original.Start()
		underWay := s.begin(original, "under-way", gate.wait(), "echo done")

		twin.Start(harness.Flags("--transport", "websocket"))
		s.AwaitAgent(original.Name, inState(quarantined))
		hellos, waiting := len(s.events(original.Name, audit.AgentHello)), s.send(original, "waited")
		wantText(t, s.cli(0, "events", "--type", audit.AgentStateChanged), "quarantined", "two machines")
		wantText(t, s.cli(0, "job", "explain", waiting), "quarantined", "release the agent")
		for _, a := range []*harness.Agent{original, twin} {
			awaitLog(t, logFromNow(a), "cannot connect", "quarantined", "yakgate agent release")
		}
		if now := len(s.events(original.Name, audit.AgentHello)); now != hellos {
			t.Errorf("%d connections were let in during the quarantine", now-hellos)
		}
		s.wantStarts("waited", 0)

		// The copy becomes a server of its own, and the original carries on.
		twin.Stop()
		check(t, os.RemoveAll(twin.Dir))
		twin.Name = "web-2"
		twin.Start()
		gate.open()
		s.cli(0, "agent", "release", original.Name)
		if output := s.Await(underWay, succeeded).GetResult().GetOutput(); output != "done\n" {
			t.Errorf("the output is %q", output)
		}
		s.Await(waiting, succeeded)
		s.AwaitAgent(twin.Name, (*apiv1.Agent).GetConnected)
		s.works(twin, "on-its-own")
		s.wantStarts("under-way", 1)
		s.wantStarts("waited", 1)
	})
}

func TestNoJobRunsOnBothClonesThoughTheOperatorKeepsReleasingThem(t *testing.T) {
	t.Parallel()
	const rounds, jobsPerRound = 4, 15
	s := newSite(t, harness.Flags("--heartbeat", "1s"))
	original := s.Agent("web-1")
	original.Stop()
	twin := s.clone(original)
	var ids []string
	for round := range rounds {
		for range jobsPerRound {
			req := s.marked(original, fmt.Sprint("job-", len(ids)), "sleep 0.1")
			req.Lane = fmt.Sprint(len(ids) % 3)
			ids = append(ids, s.Enqueue(req).GetId())
		}
		if round == 0 {
			original.Start()
			twin.Start()
		}
		s.AwaitAgent(original.Name, inState(apiv1.AgentState_AGENT_STATE_QUARANTINED))
		if round == rounds-1 {
			twin.Kill()
		}
		s.cli(0, "agent", "release", original.Name)
	}
	for n, id := range ids {
		job, starts := s.Await(id, succeeded, unknown), s.witness.Count(fmt.Sprint("job-", n))
		if starts > 1 || starts == 0 && job.GetState() == succeeded {
			t.Errorf("job %d is %s after %d starts", n, job.GetState(), starts)
		}
		if job.GetState() == unknown && job.GetError().GetCode() != agentv1.ErrorCode_ERR_OUTCOME_UNKNOWN {
			t.Errorf("job %d is unknown because %v", n, job.GetError())
		}
	}
	s.works(original, "alone")
}
