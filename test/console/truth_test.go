package console_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/yakgate/yakgate/agent"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

func TestAContradictedJobIsNeverGreen(t *testing.T) {
	t.Parallel()
	g := harness.Start(t, harness.Flags("--heartbeat", "1s"))
	link := testbed.Proxy(t, g.AgentAddr)
	a := g.Agent("web-1", harness.Flags("--gateway", link.Addr))
	witness := harness.NewWitness(t)
	wait, open := gate(t)
	req := a.Shell(witness.Mark("ran") + "; " + wait + "; exit 9")
	req.TimeoutSec = 8
	id := g.Enqueue(req).GetId()
	testbed.Eventually(t, "the command starts", func() bool { return witness.Count("ran") == 1 })
	link.Cut()
	open()
	b := signedIn(t, g, ownerKey(g))
	b.open("/console/jobs/" + id)
	b.click("#resolve summary")
	b.click("[value=succeeded]")
	b.follow("#resolve button")
	link.Heal()
	testbed.Eventually(t, "the late result arrives", func() bool {
		return must(g.Client.Jobs.GetJob(g.Context(), &apiv1.GetJobRequest{Id: id})).GetResult() != nil
	})

	b.reload()
	b.see(".head .state", "contradicted")
	b.see("#outcomes", "succeeded")
	b.see("#outcomes", "failed, with exit code 9")
	b.notGreen("#live-job")
	b.checkLayout("job-contradicted")
	for _, path := range []string{"jobs", "agents/web-1"} {
		b.open("/console/" + path)
		b.see("#job-"+id, "contradicted")
	}
	b.open("/console/")
	b.see("#live-stuck", "contradicted")
	b.follow(`#live-stuck [href$="` + id + `"]`)
	b.click("#review summary")
	b.click("[value=failed]")
	b.follow("#review button")
	b.see(".head .state", "reviewed")
	b.notGreen("#live-job")
	b.open("/console/")
	b.see("#live-stuck", "Nothing needs attention")
}

func TestOutputPastItsLimitKeepsComingAndHasAWarning(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	a := g.Agent("web-1")
	wait, open := gate(t)
	// Long lines are quicker for a browser to lay out than short ones.
	id := g.Enqueue(a.Shell(`yes "$(printf %0120d 0)" | head -n 12000; echo still running; ` + wait + "; echo the end")).GetId()
	b := signedIn(t, g, ownerKey(g))
	b.open("/console/jobs/" + id)
	endsWith := func(text string) func() bool {
		return func() bool {
			return eval[bool](b, `document.querySelector("#output").textContent.endsWith(%s)`, quoted(text))
		}
	}
	b.until("the output past the limit", endsWith("still running\n"))
	open()
	b.until("the last line", endsWith("the end\n"))
	b.see("#truncated", "bytes are left out")
	b.open("/console/jobs")
	b.see("#job-"+id, "output cut")
}

func TestAJobThatOutlivesItsCancelShowsItsRealResult(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	a := g.Agent("web-1")
	// The command ends by itself as soon as it gets the signal.
	id := g.Enqueue(a.Shell("trap 'done=1' TERM; echo ready; until [ $done ]; do sleep 0.05; done; echo finished")).GetId()
	b := signedIn(t, g, ownerKey(g))
	b.open("/console/jobs/" + id)
	b.see("#output", "ready")
	b.click("#cancel summary")
	b.follow("#cancel button")
	b.see("#live-order", "exit code")
	b.lacks("#live-order", "-1\n")
	b.see(".head .state", "succeeded")
	b.see("#live-order", "cancel")
}

// noServices keeps an agent from reporting the servers that other tests start and stop on this machine, which would
// fail its soak.
const noServices = "services: {nginx: {binary: /nonexistent}, mysql: {binary: /nonexistent}, redis: {binary: /nonexistent}}"

// configuredAgent takes roll-outs of files in its folder "nginx".
func configuredAgent(g *harness.Gateway, name, folder string) *harness.Agent {
	return g.Agent(name, harness.AgentConfig(fmt.Sprintf("folders: {nginx: {dir: %q}}\n%s", folder, noServices)),
		harness.Flags("--allow", "CONFIG_APPLY"))
}

// rollOut starts a roll-out to every agent at once, and returns the path of its page.
func rollOut(g *harness.Gateway, content string, soak int32) string {
	return "/console/rollouts/" + must(g.Client.Rollouts.ApplyConfig(g.Context(), &apiv1.ApplyConfigRequest{
		Name: "tuning", Path: "nginx/tuning.conf", All: true, Content: content + "\n",
		Plan: &apiv1.RolloutPlan{Canary: "0", MaxParallel: "100%", SoakSec: &soak},
	})).GetId()
}

func (b *tab) awaitRollout(path string) {
	b.t.Helper()
	b.open(path)
	b.see(".head .state", "succeeded")
}

func awaitApplied(t *testing.T, g *harness.Gateway, times int) {
	t.Helper()
	testbed.Eventually(t, "the agent applies the version", func() bool {
		return len(g.Events(&apiv1.EventFilter{Types: []string{"ITEM_APPLIED"}})) == times
	})
}

func TestARollBackNamesTheAgentsThatStillHaveTheBadVersion(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	away := configuredAgent(g, "web-1", t.TempDir())
	b := signedIn(t, g, ownerKey(g))
	good := rollOut(g, "good", 0)
	b.awaitRollout(good)
	bad := rollOut(g, "bad", 3600)
	awaitApplied(t, g, 2)
	away.Kill()
	b.open(bad)
	b.click("#abort summary")
	b.follow("#abort button")
	b.see("#not-restored", "web-1")
	b.see("#target-"+away.ServerID, "not restored")
	b.notGreen("main")
	b.checkLayout("rollout-not-restored")
	b.visit("rollouts-not-restored", "rollouts", "table", "1 not restored")
	b.visit("fleet-not-restored", "", "#live-stuck", "1 agent may still have version 2")

	away.Start()
	b.open(bad)
	b.until("the agent to be restored", func() bool { return b.count("#live-rollout") == 1 && b.count("#not-restored") == 0 })
	b.open(good)
	b.see(".diff", "+good")
}

func TestARestoreThatFailedIsSentAgain(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	folder := t.TempDir()
	a := configuredAgent(g, "web-1", folder)
	b := signedIn(t, g, ownerKey(g))
	b.awaitRollout(rollOut(g, "good", 0))
	bad := rollOut(g, "bad", 3600)
	awaitApplied(t, g, 2)
	// The restore cannot write into a folder that is a file.
	aside := folder + "-aside"
	if err := errors.Join(os.Rename(folder, aside), os.WriteFile(folder, nil, 0o600)); err != nil {
		t.Fatal(err)
	}
	b.open(bad)
	b.click("#abort summary")
	b.follow("#abort button")
	b.see("#target-"+a.ServerID, "restore failed")
	b.notGreen("main")
	if err := errors.Join(os.Remove(folder), os.Rename(aside, folder)); err != nil {
		t.Fatal(err)
	}
	b.follow("#restore button")
	testbed.Eventually(t, "the file is restored", func() bool {
		text, _ := os.ReadFile(filepath.Join(folder, "tuning.conf"))
		return string(text) == "good\n"
	})
	b.open(bad)
	b.until("the agent to be restored", func() bool { return b.count("#live-rollout") == 1 && b.count("#not-restored") == 0 })
}

func TestTheFailedRemovalOfAFirstVersionIsRepeated(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	folder := t.TempDir()
	a := configuredAgent(g, "web-1", folder)
	b := signedIn(t, g, ownerKey(g))
	first := rollOut(g, "bad", 3600)
	awaitApplied(t, g, 1)
	// The removal cannot open a folder that is a file.
	aside := folder + "-aside"
	if err := errors.Join(os.Rename(folder, aside), os.WriteFile(folder, nil, 0o600)); err != nil {
		t.Fatal(err)
	}
	b.open(first)
	b.click("#abort summary")
	b.follow("#abort button")
	b.see("#target-"+a.ServerID, "restore failed")
	if err := errors.Join(os.Remove(folder), os.Rename(aside, folder)); err != nil {
		t.Fatal(err)
	}
	b.see("#restore button", "Remove the file again")
	b.follow("#restore button")
	testbed.Eventually(t, "the file is removed", func() bool {
		_, err := os.Stat(filepath.Join(folder, "tuning.conf"))
		return errors.Is(err, os.ErrNotExist)
	})
}

func TestAnOldRollOutKeepsItsOwnDifferences(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	configuredAgent(g, "web-1", t.TempDir())
	b := signedIn(t, g, ownerKey(g))
	b.awaitRollout(rollOut(g, "first", 0))
	good := rollOut(g, "second", 0)
	b.awaitRollout(good)
	b.open(rollOut(g, "bad", 3600))
	b.click("#abort summary")
	b.follow("#abort button")
	b.open(good)
	b.see("#revert", "Roll back")

	deletion := must(g.Client.Rollouts.DeleteConfig(g.Context(), &apiv1.DeleteConfigRequest{Name: "tuning", Plan: &apiv1.RolloutPlan{SoakSec: new(int32(0))}}))
	b.awaitRollout("/console/rollouts/" + deletion.GetId())
	b.awaitRollout(rollOut(g, "another text", 0))
	b.awaitRollout(rollOut(g, "yet another text", 0))
	b.open(good)
	b.lacks("main", "another text")
}

func TestARollOutsJobLeadsToItsAuthor(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	configuredAgent(g, "web-1", t.TempDir())
	rollout := rollOut(g.As(newKey(g, apiv1.Role_ROLE_OPERATOR).GetSecret()), "gzip on;", 0)
	b := signedIn(t, g, ownerKey(g))
	b.awaitRollout(rollout)
	b.open("/console/jobs?type=CONFIG_APPLY")
	b.follow("tbody a")
	b.see("#part-of", "tuning")
	b.see("#part-of", "night-shift")
	b.follow(`#part-of [href="` + rollout + `"]`)
	b.follow(`#live-plan [href^="/console/audit?actor="]`)
	b.see("#live-events", "rollout started")
}

// changingHost is a server whose PHP-FPM stops and whose data disk fills while it is broken. Its certificate
// is due, and it has no command with which to renew that.
type changingHost struct {
	madeUpHost
	broken *atomic.Bool
}

func (h changingHost) Status(context.Context) (*agentv1.SystemLoad, map[string]agentv1.ServiceState) {
	used, php := 40.0, agentv1.ServiceState_SERVICE_STATE_RUNNING
	if h.broken.Load() {
		used, php = 99, agentv1.ServiceState_SERVICE_STATE_STOPPED
	}
	disks := []*agentv1.Disk{{MountPoint: "/srv/data", UsedPercent: used, TotalBytes: 500 << 30}}
	return &agentv1.SystemLoad{DiskPercent: 20, Disks: disks}, map[string]agentv1.ServiceState{"php8.2-fpm": php}
}

func changingAgent(g *harness.Gateway) (broken *atomic.Bool) {
	broken = new(atomic.Bool)
	g.LibraryAgents(1, func(_ int, c *agent.Config) {
		c.Host = changingHost{madeUpHost{name: c.Name, since: time.Now().AddDate(0, 0, -55)}, broken}
	})
	return broken
}

func awaitPHP(g *harness.Gateway, stopped bool) {
	g.AwaitAgent("lib-0", func(a *apiv1.Agent) bool {
		state, known := a.GetServiceStates()["php8.2-fpm"]
		return known && stopped == (state == agentv1.ServiceState_SERVICE_STATE_STOPPED)
	})
}

func TestProblemsOnAServerNeedAttentionUntilTheyClear(t *testing.T) {
	t.Parallel()
	g := harness.Start(t, harness.Flags("--heartbeat", "1s"))
	broken := changingAgent(g)
	awaitPHP(g, false)
	broken.Store(true)
	b := signedIn(t, g, ownerKey(g))
	b.open("/console/agents/lib-0")
	b.see("#problems", "php8.2-fpm")
	b.see("#problems", "/srv/data")
	b.see("#problems", "renewal failing")
	b.see("#disks", "99%")
	b.checkLayout("agent-problems")
	b.visit("fleet-problems", "", "#live-stuck", "php8.2-fpm")
	b.see("#live-stuck", "/srv/data")
	b.visit("problems", "problems", "main", "/srv/data")
	b.open("/console/agents/lib-0")
	b.follow("#problems button")
	b.lacks("#problems", "php8.2-fpm")
	broken.Store(false)
	g.AwaitAgent("lib-0", func(a *apiv1.Agent) bool { return len(a.GetProblems()) == 1 })
	b.open("/console/")
	b.see("#live-stuck", "renewal failing")
	b.lacks("#live-stuck", "php8.2-fpm", "/srv/data")
}

func TestServiceChangesDoNotPushConnectionsOutOfTheHistory(t *testing.T) {
	t.Parallel()
	g := harness.Start(t, harness.Flags("--heartbeat", "1s"))
	broken := changingAgent(g)
	for i := range 11 {
		broken.Store(i%2 == 1)
		awaitPHP(g, broken.Load())
	}
	b := signedIn(t, g, ownerKey(g))
	b.open("/console/agents/lib-0")
	b.see("#live-work", "over grpc")
	b.see("#service-changes", "php8.2-fpm")
	if text := b.text("#presence"); strings.Contains(text, "php") || !strings.Contains(text, "enrolled") {
		t.Errorf("the history is:\n%s", text)
	}
}
