package chaos

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/fleet/liveness"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

const gatewayProgram, witnessProgram = "./cmd/yakgate", "./test/chaos/witness"

// mutation takes a guard out of one build, by giving a function a new beginning.
type mutation struct{ file, function, begins string }

var (
	grantEveryStart = mutation{"jobs/lifecycle/start.go", "func (s *step) decide(", `s.grant(start, ""); return nil`}
	forgetJournal   = mutation{"agent/internal/journal/namespace.go", "func (n *Namespace) Get(", "return nil, nil"}
	ignoreFences    = mutation{"internal/fleet/claim.go", "func (c *Claim) Check(", "return nil"}
	oneQueueRecord  = mutation{"jobs/engine/tail.go", "func (t *txn) belongsInTail(", "return false"}
	takeNoLocks     = mutation{"internal/store/lock.go", "func (l *locks) acquire(", "return"}
)

// build compiles a program. The mutations go in an overlay, so the sources stay as they are.
func build(t *testing.T, program string, mutations ...mutation) string {
	t.Helper()
	root, dir := testbed.Root(t), t.TempDir()
	replace := map[string]string{}
	for _, m := range mutations {
		original, mutant := filepath.Join(root, m.file), filepath.Join(dir, filepath.Base(m.file))
		source, err := os.ReadFile(original)
		must(t, err)
		before, rest, found := strings.Cut(string(source), m.function)
		if !found {
			t.Fatalf("%s no longer has %q; point the mutation at where that guard is now", m.file, m.function)
		}
		must(t, os.WriteFile(mutant, []byte(before+m.function+strings.Replace(rest, "{\n", "{\n"+m.begins+"\n", 1)), 0o600))
		replace[original] = mutant
	}
	overlay, err := json.Marshal(struct{ Replace map[string]string }{replace})
	must(t, err)
	overlayFile, binary := filepath.Join(dir, "overlay.json"), filepath.Join(dir, filepath.Base(program))
	must(t, os.WriteFile(overlayFile, overlay, 0o600))
	cmd := exec.Command("go", "build", "-buildvcs=false", "-ldflags=-s -w", "-overlay", overlayFile, "-o", binary, program)
	cmd.Dir = root
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("building %s: %v\n%s", program, err, out)
	}
	return binary
}

// smallSite has one agent, on the first gateway, and a Redis that no fault touches.
func smallSite(t *testing.T, l layout) *site {
	url := testbed.Redis(t).URL
	l.hosts, l.agentsEach, l.firstOnly, l.store = 1, 1, true, func(*testing.T) (string, links) { return url, nil }
	return startSite(t, l)
}

func TestCheckerFindsADoubleStartOnlyWithoutBothGuards(t *testing.T) {
	realGateway := harness.Binary(t, "yakgate")
	t.Parallel()
	realAgent := build(t, witnessProgram)
	mutantGateway, mutantAgent := build(t, gatewayProgram, grantEveryStart), build(t, witnessProgram, forgetJournal)
	for name, c := range map[string]struct {
		gateway, agent string
		startsTwice    bool
	}{
		"the grant alone":   {realGateway, mutantAgent, false},
		"the journal alone": {mutantGateway, realAgent, false},
		"neither":           {mutantGateway, mutantAgent, true},
	} {
		t.Run(name, func(t *testing.T) {
			s := smallSite(t, layout{gateways: 1, heartbeat: 10 * time.Second, gatewayProgram: c.gateway, agentProgram: c.agent})
			v := s.crashDuringAJob()
			if !c.startsTwice {
				if v.requireClean(t); v.unknowns != 1 {
					t.Errorf("the crash left %d jobs unknown, not one", v.unknowns)
				}
			} else if len(v.violations[doubleStart]) != 1 {
				t.Errorf("the checker missed the second start, and found %v", v.violations)
			}
		})
	}
}

// crashDuringAJob kills the agent while it runs a job that would take an hour.
func (s *site) crashDuringAJob() *verdict {
	const key = "cut-short"
	done := make(chan struct{})
	var client sync.WaitGroup
	s.t.Cleanup(client.Wait)
	client.Go(func() { defer close(done); s.caller(s.serverIDs[0], key, 0).run(time.Hour) })
	testbed.Eventually(s.t, "the job to start", func() bool { return s.witness.Count(key) == 1 })
	s.runFault(s.killHost(), 0, func() {})
	testbed.Eventually(s.t, "the job to end or to start again", func() bool {
		select {
		case <-done:
			return true
		default:
			return s.witness.Count(key) > 1
		}
	})
	if g := s.gateways[0]; s.witness.Count(key) > 1 {
		for job, err := range g.Client.ListJobs(g.Context(), nil) {
			must(s.t, err)
			_, err = g.Client.Jobs.CancelJob(g.Context(), &apiv1.CancelJobRequest{Id: job.GetId()})
			must(s.t, err)
		}
	}
	<-done
	return s.conclude().check()
}

func TestCheckerFindsAFalseOfflineOnlyWithoutFencing(t *testing.T) {
	realGateway := harness.Binary(t, "yakgate")
	t.Parallel()
	agentProgram := build(t, witnessProgram)
	t.Run("with fencing", func(t *testing.T) {
		const heartbeat = 2 * time.Second
		s := smallSite(t, layout{gateways: 2, heartbeat: heartbeat, gatewayProgram: realGateway, agentProgram: agentProgram})
		// Nothing is to happen, so there is no condition to wait for.
		s.outliveAGateway(func() { time.Sleep((liveness.MissedForOffline + 1) * heartbeat) }).requireClean(t)
	})
	t.Run("without", func(t *testing.T) {
		s := smallSite(t, layout{gateways: 2, heartbeat: time.Second, gatewayProgram: build(t, gatewayProgram, ignoreFences), agentProgram: agentProgram})
		v := s.outliveAGateway(func() {
			testbed.Eventually(t, "the stale gateway to mark the agent offline", func() bool {
				changes := s.gateways[1].Events(&apiv1.EventFilter{Types: []string{audit.AgentStateChanged}})
				return slices.ContainsFunc(changes, func(e *apiv1.Event) bool { return e.GetAgentState() == offline })
			})
		})
		if len(v.violations[falseOffline]) == 0 {
			t.Errorf("the checker missed the false offline, and found %v", v.violations)
		}
	})
}

// outliveAGateway pauses the agent's gateway until the agent has moved to the other.
// The first then wakes with a stale claim, and hears no more of the agent.
func (s *site) outliveAGateway(afterwards func()) *verdict {
	h, server, other := s.hosts[0], s.serverIDs[0], s.gateways[1]
	s.caller(server, "before", 0).run(0)
	first := other.AwaitAgent(server, (*apiv1.Agent).GetConnected).GetGatewayId()
	s.runFault(s.pauseGateway(), 0, func() {
		h.toGateways[1].Heal()
		h.toGateways[0].Cut()
		other.AwaitAgent(server, func(now *apiv1.Agent) bool { return now.GetConnected() && now.GetGatewayId() != first })
	})
	afterwards()
	s.caller(server, "after", 0).run(0)
	return s.conclude().check()
}
