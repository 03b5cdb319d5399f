package cluster

import (
	"bytes"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/yakgate/yakgate/agent"
	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

// awaitSpread waits until no gateway has less than two thirds of its share of n agents.
func awaitSpread(t *testing.T, all []*harness.Gateway, n int) {
	t.Helper()
	testbed.Eventually(t, "the agents to spread out", func() bool {
		return !slices.ContainsFunc(all, func(g *harness.Gateway) bool { return 3*connections(t, g) < 2*n/len(all) })
	})
}

func TestADrainMovesAgentsOverItsPeriodAndTheyReturnAfterwards(t *testing.T) {
	t.Parallel()
	const period, n = 10 * time.Second, 24
	all := gateways(t, 2, testbed.Redis(t).URL, harness.Flags("--drain", period.String()))
	leaving, staying := all[0], all[1]
	agents, backend := libraryAgents(all, n), clientWithoutRetry(t, leaving)
	awaitSpread(t, all, n)

	before, signalled := connections(t, staying), time.Now()
	leaving.Signal(syscall.SIGTERM)
	leaving.Process.Await("the gateway to say that it is going", func() bool {
		status, why := leaving.Ops("/readyz")
		return status == http.StatusServiceUnavailable && strings.Contains(why, "shutting down")
	})
	leaving.Process.Await("the gateway to take no more work", func() bool {
		_, err := backend.Enqueue(leaving.Context(), ping(agents[0].Config.Name))
		return fault.IsRetryable(err)
	})
	if code := leaving.Wait(); code != 0 {
		t.Errorf("the gateway's exit code is %d", code)
	}
	if connections(t, staying) <= before {
		t.Error("no agent had moved when the gateway ended")
	}
	staying.Process.Await("every agent to have moved", func() bool { return connections(t, staying) == n })
	// A slow machine can only make the last move later.
	hellos := events(staying, audit.AgentHello)
	if last := hellos[len(hellos)-1].GetTime().AsTime().Sub(signalled); last < period/4 {
		t.Errorf("all agents moved within %s of a period of %s", last, period)
	}

	leaving.Start()
	awaitSpread(t, all, n)
}

func TestARollingRestartUnderLoadFailsNoJobAndMarksNobodyOffline(t *testing.T) {
	t.Parallel()
	const idle = 24
	all := gateways(t, 3, testbed.Redis(t).URL, fastHeartbeat(), harness.Flags("--drain", "2s"))
	libraryAgents(all, idle)
	busy := []*harness.Agent{roaming(all, "web-1"), roaming(all, "web-2"), roaming(all, "web-3")}
	w := harness.NewWitness(t)
	wait, open := gate(t)
	req := marking(busy[0], w, "long", wait)
	req.Lane = "long"
	long := all[0].Enqueue(req)
	awaitMark(t, w, "long")

	l := startLoad(t, all, busy...)
	for _, g := range all {
		if code := g.Stop(); code != 0 {
			t.Errorf("a gateway's exit code is %d", code)
		}
		l.awaitMore()
		g.Start()
		l.awaitMore()
	}
	l.finish()
	open()
	all[2].Await(long.GetId(), succeeded)
	wantOnce(t, w, "long")

	awaitSpread(t, all, idle+len(busy))
	awaitHeartbeats(t, all[0], "web-1")
	wantNobodyWasOffline(t, all[0])
}

func TestACrowdAfterARestartIsPacedAndThoseInsideStayHealthy(t *testing.T) {
	t.Parallel()
	const n, rate = 48, 3
	g := harness.Start(t, harness.Flags("--heartbeat", "2s"))
	path := filepath.Join(t.TempDir(), "agents.log")
	log, err := os.Create(path)
	check(t, err)
	t.Cleanup(func() { _ = log.Close() })
	g.LibraryAgents(n, func(_ int, c *agent.Config) { c.Logger = slog.New(slog.NewTextHandler(log, nil)) })

	g.Kill()
	restarted := time.Now()
	g.Start(harness.Flags("--handshake-rate", strconv.Itoa(rate)))
	g.Process.Await("the whole libraryAgents to get in", func() bool { return connections(t, g) == n })

	inside := map[string]bool{}
	for _, e := range events(g, audit.AgentHello, audit.AgentStateChanged) {
		since := e.GetTime().AsTime().Sub(restarted)
		switch {
		case since < 0:
		case e.GetType() == audit.AgentHello:
			if inside[e.GetServerId()] = true; float64(len(inside)) > rate*(since.Seconds()+1) {
				t.Errorf("%d agents were in after %s", len(inside), since)
			}
		case inside[e.GetServerId()] && e.GetAgentState() != online:
			t.Errorf("%s became %s after it had got in", e.GetDetails()["name"], e.GetAgentState())
		}
	}
	if said, _ := os.ReadFile(path); !bytes.Contains(said, []byte("come back in")) {
		t.Errorf("no agent was told when to come back:\n%s", said)
	}
	g.AwaitAgent("lib-0", func(a *apiv1.Agent) bool { return a.GetState() == online })
}
