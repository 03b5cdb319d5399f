package cluster

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/internal/audit"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

func backUp(t *testing.T, g *harness.Gateway) (file string) {
	t.Helper()
	file = filepath.Join(t.TempDir(), "store.backup")
	wantExit(t, g.CLI("backup", "--out", file), 0, "credentials/")
	return file
}

// restore goes into the Redis at url, or else into the folder's embedded store.
func restore(t *testing.T, file, dir, url string, flags ...string) harness.Result {
	t.Helper()
	return harness.Run(t, "yakgate", harness.Flags("restore", file, "--data-dir", dir), harness.Flags(flags...), harness.Env("YAKGATE_STORE="+url))
}

// withCredentials is a new data folder with a copy of a gateway's credentials.
func withCredentials(t *testing.T, g *harness.Gateway) (dir string) {
	t.Helper()
	dir = t.TempDir()
	check(t, os.CopyFS(filepath.Join(dir, "credentials"), os.DirFS(filepath.Join(g.Dir, "credentials"))))
	return dir
}

// successor is a gateway at the address of a dead one, with only its credentials.
func successor(t *testing.T, dead *harness.Gateway, url string) *harness.Gateway {
	t.Helper()
	g := harness.New(t, harness.Store(url), fastHeartbeat())
	g.Dir, g.AgentAddr = withCredentials(t, dead), dead.AgentAddr
	g.Profile = filepath.Join(g.Dir, "admin.json")
	return g
}

func TestYesterdaysBackupDoesNotRunYesterdaysWorkAgain(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"embedded to Redis", "Redis to embedded"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			from, to := "", testbed.Redis(t).URL
			if strings.HasPrefix(name, "Redis") {
				from, to = to, from
			}
			old, w := harness.Start(t, harness.Store(from), fastHeartbeat()), harness.NewWitness(t)
			web, away, doomed := old.Agent("web"), old.Agent("away"), old.Agent("doomed")
			away.Stop()
			wait, open := gate(t)
			ended := run(t, old, marking(web, w, "ended", "echo kept"))
			wasRunning := old.Enqueue(marking(web, w, "was-running", wait))
			wasQueued := old.Enqueue(marking(web, w, "was-queued"))
			neverRan := old.Enqueue(marking(away, w, "never-ran"))
			late, stranger := old.NewAgent("late"), old.NewAgent("stranger")
			old.Await(wasRunning.GetId(), running)
			file := backUp(t, old)

			open()
			old.Await(wasQueued.GetId(), succeeded)
			run(t, old, marking(web, w, "later"))
			late.Start()
			awaitOn(t, old, late.Name)
			wantExit(t, old.CLI("agent", "revoke", doomed.Name), 0)
			old.Kill()

			g := successor(t, old, to)
			wantExit(t, restore(t, file, g.Dir, to), 0, "revoke them again", "enrol them again")
			g.Start()

			t.Log("what ran is learnt from the journal, and what did not run waits for its agent's word")
			if output := g.Await(ended.GetId(), succeeded).GetResult().GetOutput(); output != "kept\n" {
				t.Errorf("an old job's output is %q", output)
			}
			g.Await(wasRunning.GetId(), succeeded)
			g.Await(wasQueued.GetId(), succeeded)
			run(t, g, marking(web, w, "later"))
			wantExit(t, g.CLI("job", "explain", neverRan.GetId()), 0, "backup")
			away.Start()
			g.Await(neverRan.GetId(), succeeded)
			wantOnce(t, w, "ended", "was-running", "was-queued", "later", "never-ran")

			t.Log("an open token is void, and a later revocation is undone")
			stranger.Start()
			testbed.Eventually(t, "the token to be refused", func() bool { return strings.Contains(stranger.Log(), "by a restore") })
			awaitOn(t, g, doomed.Name)

			t.Log("an agent that enrolled later is reported, and the remedy works")
			late.Await("the agent to be told the remedy", func() bool { return strings.Contains(late.Log(), "token create --server-id") })
			reports := events(g, audit.AgentUnrecognised)
			if len(reports) != 1 || !strings.Contains(reports[0].GetDetails()["remedy"], reports[0].GetServerId()) {
				t.Fatalf("the reports of unrecognised agents are %v", reports)
			}
			late.Stop()
			late.Dir, late.Token = t.TempDir(), g.Token(&apiv1.CreateTokenRequest{ServerId: reports[0].GetServerId(), Replace: true})
			late.Start()
			awaitOn(t, g, late.Name)
			if len(events(g, audit.StoreRestored)) != 1 {
				t.Error("the log does not show the restore")
			}
		})
	}
}

func TestARestoredJobIsNotSentToAnAgentThatCannotVouchForIt(t *testing.T) {
	t.Parallel()
	old, w := harness.Start(t, fastHeartbeat()), harness.NewWitness(t)
	a := old.Agent("web")
	a.Stop()
	job := old.Enqueue(marking(a, w, "job"))
	file := backUp(t, old)
	a.Start()
	old.Await(job.GetId(), succeeded)
	a.Stop()
	old.Kill()
	journals, err := filepath.Glob(filepath.Join(a.Dir, "journal*"))
	check(t, err)
	for _, path := range journals {
		check(t, os.RemoveAll(path))
	}

	g := successor(t, old, "")
	wantExit(t, restore(t, file, g.Dir, ""), 0)
	g.Start()
	a.Start()
	g.Await(job.GetId(), unknown)
	run(t, g, marking(a, w, "next"))
	wantOnce(t, w, "job", "next")
}

func TestARestoreWithHoldKeepsWaitingJobsForADecision(t *testing.T) {
	t.Parallel()
	old, w := harness.Start(t, fastHeartbeat()), harness.NewWitness(t)
	a := old.Agent("web")
	a.Stop()
	regretted, wanted := old.Enqueue(marking(a, w, "regretted")), old.Enqueue(marking(a, w, "wanted"))
	file := backUp(t, old)
	old.Kill()

	g := successor(t, old, "")
	wantExit(t, restore(t, file, g.Dir, "", "--hold"), 0)
	g.Start()
	a.Start()
	run(t, g, ping(a.Name)) // so the journal has been asked
	g.Await(wanted.GetId(), queued)
	wantExit(t, g.CLI("job", "cancel", regretted.GetId()), 0)
	wantExit(t, g.CLI("job", "release", wanted.GetId()), 0)
	g.Await(wanted.GetId(), succeeded)
	g.Await(regretted.GetId(), cancelled)
	if w.Count("regretted") > 0 {
		t.Error("a held job ran")
	}
}

func TestABackupUnderLoadRestoresToJobsThatAllSettleWithoutASecondStart(t *testing.T) {
	t.Parallel()
	all := gateways(t, 2, testbed.Redis(t).URL, fastHeartbeat())
	l := startLoad(t, all, roaming(all, "web-1"), roaming(all, "web-2"))
	before := l.count()
	file := backUp(t, all[1])
	l.awaitMore()
	l.finish()
	all[0].Kill()
	all[1].Kill()

	url := testbed.Cluster(t).URL
	g := successor(t, all[0], url)
	wantExit(t, restore(t, file, g.Dir, url), 0)
	g.Start()
	jobs := listJobs(t, g)
	for _, job := range l.done[:before] {
		if !slices.ContainsFunc(jobs, func(restored *apiv1.Job) bool { return restored.GetId() == job.GetId() }) {
			t.Errorf("the backup lacks job %s", job.GetIdempotencyKey())
		}
	}
	for _, job := range jobs {
		g.Await(job.GetId(), succeeded)
		wantOnce(t, l.witness, job.GetIdempotencyKey())
	}
}

func listJobs(t *testing.T, g *harness.Gateway) (jobs []*apiv1.Job) {
	t.Helper()
	for job, err := range g.Client.ListJobs(g.Context(), new(apiv1.ListJobsRequest)) {
		check(t, err)
		jobs = append(jobs, job)
	}
	return jobs
}

func TestOneGatewayBecomesThreeAndNothingIsLostOnTheWay(t *testing.T) {
	t.Parallel()
	g, w, url := harness.Start(t, fastHeartbeat()), harness.NewWitness(t), testbed.Redis(t).URL
	a, late := g.Agent("web"), g.NewAgent("late")
	wait, open := gate(t)
	across, behind := g.Enqueue(marking(a, w, "across", wait)), g.Enqueue(marking(a, w, "behind"))
	g.Await(across.GetId(), running)
	migrate := func() harness.Result {
		return harness.Run(t, "yakgate", harness.Flags("migrate", "--data-dir", g.Dir, "--store", url))
	}
	wantExit(t, migrate(), 1, "stop it")
	g.Stop()
	wantExit(t, migrate(), 0, "moved")
	wantExit(t, migrate(), 1, "no embedded store")
	wantExit(t, serve(t, g.Dir, ""), 1, "has moved to Redis", "--store")

	g.Start(harness.Store(url))
	second, third := g.Peer(), g.Peer()
	open()
	second.Await(behind.GetId(), succeeded)
	third.Await(across.GetId(), succeeded)
	wantOnce(t, w, "across", "behind")
	late.Gateways = []string{third.AgentAddr}
	late.Start()
	awaitOn(t, third, late.Name)
	wantExit(t, g.CLI("audit", "verify", export(t, g)), 0)
}
