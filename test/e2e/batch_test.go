package e2e

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"google.golang.org/protobuf/encoding/protojson"

	"github.com/yakgate/yakgate/agent"
	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/commandspec"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

// batchFleet is real agents with the command WORK, and their own count of its starts.
type batchFleet struct {
	agents []*harness.LibraryAgent
	starts []atomic.Int32
}

// newBatchFleet names its agents so that a batch reaches them in order. WORK
// exits with what work returns.
func newBatchFleet(g *harness.Gateway, n int, gateways []string, work func(ctx context.Context, host int) int) *batchFleet {
	f := &batchFleet{starts: make([]atomic.Int32, n)}
	f.agents = g.LibraryAgents(n, func(i int, c *agent.Config) {
		c.Name, c.Gateways = fmt.Sprintf("web-%03d", i), gateways
		c.Commands = append(c.Commands, command.Command{
			Spec: commandspec.Spec{Type: "WORK", Schema: `{"type":"object"}`},
			Run: func(ctx context.Context, job command.Job) (command.Result, error) {
				f.starts[i].Add(1)
				code := work(ctx, i)
				fmt.Fprint(job.Stdout(), "worked")
				return command.Result{ExitCode: code}, nil
			},
		})
	})
	return f
}

func (f *batchFleet) started() (n int) {
	for i := range f.starts {
		n += int(f.starts[i].Load())
	}
	return n
}

// check compares every target's outcome with what its host really did.
func (f *batchFleet) check(t *testing.T, b *apiv1.Batch) {
	t.Helper()
	c := b.GetCounts()
	ended := c.GetSucceeded() + c.GetFailed() + c.GetOffline() + c.GetSilent() + c.GetUnknown() + c.GetSkipped()
	if len(b.GetTargets()) != len(f.agents) || int(ended) != len(f.agents) {
		t.Fatalf("of %d hosts, %d are listed, and the counts are %v", len(f.agents), len(b.GetTargets()), c)
	}
	for i, target := range b.GetTargets() {
		least, most := int32(0), int32(1)
		switch target.GetState() {
		case apiv1.TargetState_TARGET_STATE_SUCCEEDED, apiv1.TargetState_TARGET_STATE_FAILED:
			least = 1
		case apiv1.TargetState_TARGET_STATE_OFFLINE, apiv1.TargetState_TARGET_STATE_SKIPPED:
			most = 0
		}
		if n := f.starts[i].Load(); n < least || n > most || target.GetName() != f.agents[i].Config.Name {
			t.Errorf("host %d started %d times, and the batch says %v", i, n, target)
		}
	}
}

func printedBatch(t *testing.T, r harness.Result, code int, state apiv1.BatchState) *apiv1.Batch {
	t.Helper()
	b := new(apiv1.Batch)
	if err := protojson.Unmarshal([]byte(r.Stdout), b); err != nil || r.Code != code || b.GetState() != state {
		t.Fatalf("want exit code %d and %s; got %d and %s with %v (%v)\n%s", code, state, r.Code, b.GetState(), b.GetCounts(), err, r.Stderr)
	}
	return b
}

func awaitBatchGate(ctx context.Context, gate <-chan struct{}) int {
	select {
	case <-gate:
		return 0
	case <-ctx.Done():
		return 1
	}
}

func TestABatchOver200AgentsStopsWithinItsBudgetAndAccountsForAll(t *testing.T) {
	g := harness.Start(t, harness.Flags("--heartbeat", "1s"))
	// Each wave of 20 has two hosts that are down and two that fail.
	f := newBatchFleet(g, 200, []string{g.AgentAddr}, func(_ context.Context, host int) int {
		if host%10 == 5 {
			return 1
		}
		return 0
	})
	var down []string
	for i := 3; i < 200; i += 10 {
		f.agents[i].Stop()
		down = append(down, f.agents[i].Config.Name)
	}
	for _, name := range down {
		g.AwaitAgent(name, func(a *apiv1.Agent) bool { return a.GetState() == apiv1.AgentState_AGENT_STATE_OFFLINE })
	}

	b := printedBatch(t, g.CLI("run", "WORK", "--all", "--max-parallel", "10%", "--max-failures", "15", "--json"), 1, apiv1.BatchState_BATCH_STATE_HALTED)
	f.check(t, b)
	c := b.GetCounts()
	if bad := c.GetTotal() - c.GetSucceeded() - c.GetSkipped(); bad <= 15 || c.GetSkipped() < 120 || len(b.GetJobs()) < f.started() {
		t.Errorf("the budget allows four waves; the counts are %v, with %d jobs and %d starts", c, len(b.GetJobs()), f.started())
	}

	// With no budget, every host that is down is named, and the exit code says so.
	r := g.CLI("run", "PING", "--all")
	if r.Code != 1 || slices.ContainsFunc(down, func(name string) bool { return !strings.Contains(r.Stdout, name) }) {
		t.Errorf("exit code %d, and not all of %v in:\n%s\n%s", r.Code, down, r.Stdout, r.Stderr)
	}
}

func TestAFirstWaveThatCutsItsHostsOffStopsTheBatch(t *testing.T) {
	t.Parallel()
	g := harness.Start(t, harness.Flags("--heartbeat", "500ms"))
	network := testbed.Proxy(t, g.AgentAddr)
	f := newBatchFleet(g, 6, []string{network.Addr}, func(context.Context, int) int {
		network.Blackhole()
		return 0
	})
	b := printedBatch(t, g.CLI("run", "WORK", "--all", "--max-parallel", "2", "--max-failures", "1", "--json"), 1, apiv1.BatchState_BATCH_STATE_HALTED)
	f.check(t, b)
	if c := b.GetCounts(); c.GetSilent() == 0 || c.GetSkipped() != 4 {
		t.Errorf("the counts are %v", c)
	}
}

func TestABatchOutlivesItsOperatorsTerminal(t *testing.T) {
	t.Parallel()
	g, gate := harness.Start(t), make(chan struct{})
	f := newBatchFleet(g, 3, []string{g.AgentAddr}, func(ctx context.Context, _ int) int { return awaitBatchGate(ctx, gate) })
	cmd := exec.Command(harness.Binary(t, "yakgate"), "run", "WORK", "--all", "--max-parallel", "1")
	cmd.Env = append(os.Environ(), "YAKGATE_PROFILE="+g.Profile)
	terminal := testbed.StartCmd(t, cmd)
	terminal.Await("the first host is at work", func() bool { return f.started() == 1 })
	terminal.Signal(syscall.SIGHUP)
	terminal.Wait()

	close(gate)
	g.Process.Await("every host has started", func() bool { return f.started() == 3 })
	listed, err := g.Client.Batches.ListBatches(g.Context(), &apiv1.ListBatchesRequest{})
	if err != nil || len(listed.GetBatches()) != 1 {
		t.Fatalf("got %v, %v", listed, err)
	}
	b := printedBatch(t, g.CLI("batch", "watch", listed.GetBatches()[0].GetId(), "--json"), 0, apiv1.BatchState_BATCH_STATE_SUCCEEDED)
	f.check(t, b)
	if len(b.GetJobs()) != 3 || b.GetJobs()[2].GetResult().GetOutput() != "worked" {
		t.Errorf("the jobs are %v", b.GetJobs())
	}
}

func TestABatchSurvivesItsGatewayBeingKilledAndRunsNothingTwice(t *testing.T) {
	t.Parallel()
	harness.Stores(t, func(t *testing.T, store harness.Option) {
		g, gate := harness.Start(t, store, harness.Flags("--heartbeat", "2s")), make(chan struct{})
		f := newBatchFleet(g, 12, []string{g.AgentAddr}, func(ctx context.Context, _ int) int { return awaitBatchGate(ctx, gate) })
		run := []string{"run", "WORK", "--all", "--max-parallel", "3", "--key", "once", "--json"}
		if r := g.CLI(append(run, "--detach")...); r.Code != 0 {
			t.Fatal(r.Stderr)
		}

		// Once in the middle of a wave, and once just as a wave has ended.
		g.Process.Await("a host is at work", func() bool { return f.started() > 0 })
		g.Kill()
		g.Start()
		g.Process.Await("the first wave is at work", func() bool { return f.started() == 3 })
		for range 3 {
			gate <- struct{}{}
		}
		g.Kill()
		close(gate)
		g.Start()

		f.check(t, printedBatch(t, g.CLI(run...), 0, apiv1.BatchState_BATCH_STATE_SUCCEEDED))
	})
}
