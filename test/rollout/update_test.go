package rollout

import (
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

const (
	jobRunning   = apiv1.JobState_JOB_STATE_RUNNING
	jobSucceeded = apiv1.JobState_JOB_STATE_SUCCEEDED
)

func hashOf(t *testing.T, path string) string {
	t.Helper()
	content, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return fmt.Sprintf("%x", sha256.Sum256(content))
}

// running is the hash of the binary that an agent's process runs.
func running(t *testing.T, a *harness.Agent) string {
	return hashOf(t, fmt.Sprintf("/proc/%d/exe", a.Pid()))
}

// variant is the agent with some bytes at its end, which give it another hash. Another
// process writes it: a file that this one has open for writing cannot be run.
func variant(t *testing.T, tail string) (path, hash string) {
	t.Helper()
	path = filepath.Join(t.TempDir(), "yak-agent")
	script := `cp "$0" "$1" && printf %s "$2" >> "$1"`
	if p := testbed.Start(t, "/bin/sh", "-c", script, harness.Binary(t, "yak-agent"), path, tail); p.Wait() != 0 {
		t.Fatal(p.Log())
	}
	return path, hashOf(t, path)
}

// updatable starts the agent "a" from a binary of its own.
func updatable(t *testing.T, g *harness.Gateway, options ...harness.Option) (a *harness.Agent, binary string) {
	binary, _ = variant(t, "")
	return g.Agent("a", append(options, harness.Executable(binary), harness.Flags("--allow", "AGENT_UPDATE"))...), binary
}

func TestAnAgentUpdatesItselfWithoutLosingAJob(t *testing.T) {
	t.Parallel()
	// The package goes to one gateway, and the agent has only the other.
	first := harness.Start(t, harness.Store(testbed.Redis(t).URL))
	g := first.Peer()
	a, binary := updatable(t, g)
	old := running(t, a)
	next, hash := variant(t, "next")
	cli(t, first, "package add yak-agent "+next+" --version 2.0", 0, hash)
	// An earlier try has left a part.
	if err := os.WriteFile(binary+".new-"+hash, []byte(read(next)[:1_000_003]), 0o600); err != nil {
		t.Fatal(err)
	}

	witness, gate := harness.NewWitness(t), filepath.Join(t.TempDir(), "gate")
	long := a.Shell(witness.Mark("long") + "; until [ -e " + gate + " ]; do sleep 0.05; done")
	long.Lane = "other"
	jobs := []*apiv1.Job{g.Enqueue(long)}
	g.Await(jobs[0].GetId(), jobRunning)
	cli(t, first, "package assign yak-agent --all --soak 0", 0)
	testbed.Eventually(t, "the update waits for the long job", func() bool {
		page, _ := g.Client.Jobs.ListJobs(g.Context(), &apiv1.ListJobsRequest{})
		return len(page.GetJobs()) > 0 && page.GetJobs()[0].GetStep() == "wait"
	})
	for _, lane := range []string{"", "other", "third"} {
		req := a.Shell(witness.Mark("behind" + lane))
		req.Lane = lane
		jobs = append(jobs, g.Enqueue(req))
	}
	if running(t, a) != old {
		t.Fatal("the agent restarted under a running job")
	}
	if err := os.WriteFile(gate, nil, 0o600); err != nil {
		t.Fatal(err)
	}

	cli(t, first, "rollout status yak-agent --wait", 0, "1 of 1 succeeded")
	for i, word := range []string{"long", "behind", "behindother", "behindthird"} {
		if g.Await(jobs[i].GetId(), jobSucceeded); witness.Count(word) != 1 {
			t.Errorf("%s ran %d times", word, witness.Count(word))
		}
	}
	if running(t, a) != hash || hashOf(t, binary) != hash || hashOf(t, binary+".previous") != old {
		t.Error("the same process should run the new binary, with the old one beside it")
	}
	cli(t, g, "package list", 0, "in force", hash)
}

func TestAnAgentComesBackFromABrokenUpdateAndDoesNotTryItAgainUnasked(t *testing.T) {
	t.Parallel()
	g, witness := harness.Start(t), harness.NewWitness(t)
	a, binary := updatable(t, g)
	old := running(t, a)
	script := func(body string) string { return "#!/bin/sh\n[ $1 = --version ] && exit\n" + body + "\n" }
	var hash string
	for i, c := range [][2]string{
		{"not a program (", "did not answer --version"},
		{script("exit 0"), "it is no agent"},
		{script(witness.Mark("crash") + "; exit 3"), "exit status 3"},
	} {
		path := file(t, "broken", c[0])
		hash = hashOf(t, path)
		cli(t, g, fmt.Sprintf("package add yak-agent %s --version %d", path, i), 0)
		cli(t, g, "package assign yak-agent --all --wait", 1, "rolled back", "runs its old binary", c[1])
	}

	// Neither a new roll-out, nor a new job, nor a restart tries it again.
	a.Kill()
	a.Start()
	cli(t, g, `run AGENT_UPDATE --to a --args {"sha256":"`+hash+`"}`, 1, "not tried again unasked")
	cli(t, g, "package assign yak-agent --all --wait", 1, "rolled back")
	if n := witness.Count("crash"); n != 1 {
		t.Errorf("the broken binary ran %d times", n)
	}
	cli(t, g, "package assign yak-agent --all --again --wait", 1, "exit status 3")
	if n := witness.Count("crash"); n != 2 {
		t.Errorf("after being asked again, the broken binary has run %d times", n)
	}
	cli(t, g, "run PING --to a", 0)
	if left, _ := filepath.Glob(binary + ".*"); running(t, a) != old || hashOf(t, binary) != old || len(left) > 0 {
		t.Errorf("the old binary should run, and be alone in its folder: %v", left)
	}
}

func TestABinaryThatHangsIsGivenUp(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	updatable(t, g, harness.Flags("--update-proof", "1s"))
	cli(t, g, "package add yak-agent --version 2 "+file(t, "hangs", "#!/bin/sh\n[ $1 = --version ] || exec sleep 600\n"), 0)
	cli(t, g, "package assign yak-agent --all --wait", 1, "runs its old binary")
	cli(t, g, "run PING --to a", 0)
}

func TestABinaryThatPassesItsTrialAndThenNeverConnectsIsTakenBack(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	a, binary := updatable(t, g)
	a.Stop()
	// The host as a swap leaves it, with no gateway in reach.
	old := hashOf(t, binary)
	next, hash := variant(t, "next")
	record := `{"format":1,"phase":"swapped","sha256":"` + hash + `"}`
	for _, err := range []error{os.Rename(binary, binary+".previous"), os.Rename(next, binary), os.WriteFile(a.Dir+"/update.json", []byte(record), 0o600)} {
		if err != nil {
			t.Fatal(err)
		}
	}
	g.Stop()
	a.Start(harness.Flags("--update-proof", "200ms"))
	a.Await("the old binary is back", func() bool { return strings.Contains(read(a.Dir+"/update.json"), "did not connect") })
	g.Start()
	cli(t, g, `run AGENT_UPDATE --to a --args {"sha256":"`+hash+`"}`, 1, "not tried again unasked")
	if running(t, a) != old || hashOf(t, binary) != old {
		t.Error("the new binary is still in place")
	}
}

func TestAnUpdateNeedsTheAllowlistItsReleaseKeyAndItsHash(t *testing.T) {
	t.Parallel()
	g, key := harness.Start(t), filepath.Join(t.TempDir(), "key")
	public := strings.TrimSpace(cli(t, g, "key order "+key, 0))
	_, binary := updatable(t, g, harness.Flags("--release-key", public))
	g.Agent("plain")
	path := file(t, "next", "#!/bin/sh\nexit 7\n")
	hash := hashOf(t, path)
	cli(t, g, "package add yak-agent --version unsigned "+path, 0)
	cli(t, g, `run AGENT_UPDATE --to plain --args {"sha256":"`+hash+`"}`, 1, "--allow AGENT_UPDATE")
	cli(t, g, "package assign yak-agent --all --wait", 1, "none of this agent's release keys", "0 of 1")

	cli(t, g, "package add yak-agent --version signed --sign-key "+key+" "+path, 0)
	if err := os.WriteFile(binary+".new-"+hash, []byte("#!/bin/ls"), 0o600); err != nil {
		t.Fatal(err)
	}
	cli(t, g, "package assign yak-agent --all --wait", 1, "not the one ordered")
	cli(t, g, "package assign yak-agent --all --again --wait", 1, "exit code 7")
}

func TestABackupHoldsConfigurationsAndPackages(t *testing.T) {
	t.Parallel()
	g, backup := harness.Start(t), filepath.Join(t.TempDir(), "backup")
	cli(t, g, "config apply app "+file(t, "app.yaml", "n: 1\n")+" --path app/app.yaml --all", 0, "no agent had to change")
	cli(t, g, "package add yak-agent --version 2 "+file(t, "next", "#!/bin/sh\nexit 7\n"), 0)
	cli(t, g, "backup --out "+backup, 0)
	g.Stop()
	if err := os.Remove(g.Dir + "/store.db"); err != nil {
		t.Fatal(err)
	}
	cli(t, g, "restore --data-dir "+g.Dir+" "+backup, 0)
	g.Start()
	dir, option := withFolder(t)
	updatable(t, g, option)
	cli(t, g, "package assign yak-agent --all --wait", 1, "exit code 7")
	testbed.Eventually(t, "the file is there", func() bool { return read(dir+"/app.yaml") == "n: 1\n" })
}
