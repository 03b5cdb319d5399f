// Package rollout tests roll-outs to yak-agent, with the built programs.
package rollout

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

func file(t *testing.T, name, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(path, []byte(text), 0o755); err != nil {
		t.Fatal(err)
	}
	return path
}

func read(path string) string {
	text, _ := os.ReadFile(path)
	return string(text)
}

// cli runs a command line, whose words have no spaces, and checks its exit code and
// that it has said some things. It returns the standard output.
func cli(t *testing.T, g *harness.Gateway, line string, code int, says ...string) string {
	t.Helper()
	r := g.CLI(strings.Fields(line)...)
	for _, words := range append(says, "") {
		if r.Code != code || !strings.Contains(r.Stdout+r.Stderr, words) {
			t.Fatalf("yakgate %s: want exit code %d and %q, got %d\n%s%s", line, code, words, r.Code, r.Stdout, r.Stderr)
		}
	}
	return r.Stdout
}

// withFolder gives an agent a folder "app". Its check notes each text in "seen", and
// refuses one with "bad".
func withFolder(t *testing.T) (dir string, option harness.Option) {
	dir = t.TempDir()
	settings := fmt.Sprintf("folders:\n  app:\n    dir: %s\n    check: [/bin/sh, -c, 'cd %[1]s; cat app.yaml >> seen; ! grep -s bad app.yaml']\n", dir)
	return dir, harness.Flags("--config", file(t, "agent.yaml", settings))
}

func TestAFileGoesOutIsRolledBackDriftsAndIsDeleted(t *testing.T) {
	t.Parallel()
	harness.Stores(t, func(t *testing.T, store harness.Option) {
		g := harness.Start(t, store)
		var dirs []string
		join := func(name string) *harness.Agent {
			dir, option := withFolder(t)
			dirs = append(dirs, dir)
			return g.Agent(name, option)
		}
		holds := func(name string, want ...string) {
			t.Helper()
			for i, dir := range dirs {
				testbed.Eventually(t, fmt.Sprintf("%s of agent %d is %q", name, i, want[i]), func() bool { return read(dir+"/"+name) == want[i] })
			}
		}
		const one, bad, two = "n: 1\ntoken: hunter2\n", "n: bad\n", "n: 2\n"
		apply := func(text string) string { return "config apply app " + file(t, "app.yaml", text) + " --soak 0 --wait" }
		join("a")
		b := join("b")

		cli(t, g, apply("n: 1\n m: 2\n")+" --path app/app.yaml --all", 1, "not valid YAML: line 2")
		cli(t, g, apply(one)+" --path app/../x --all", 1, "stays inside the folder")
		cli(t, g, apply(one)+" --path app/app.yaml --all", 0, "2 of 2 succeeded")
		cli(t, g, apply(bad), 1, "rolled back", "a: the check, /bin/sh, exited with code 1")
		holds("seen", one+bad, one)
		holds("app.yaml", one, one)
		cli(t, g, "rollout targets app", 0, "failed", "skipped")
		cli(t, g, "config diff app --to 2", 0, "+n: bad")

		// A restart changes nothing, and an agent that joins converges.
		before := cli(t, g, "job list --json", 0)
		g.Stop()
		g.Start()
		join("c")
		holds("app.yaml", one, one, one)
		cli(t, g, "rollout status app", 0, "1 -> 2")
		if jobs := cli(t, g, "job list --json", 0); strings.Count(jobs, b.ServerID) != strings.Count(before, b.ServerID) || strings.Contains(jobs, "hunter2") {
			t.Errorf("b got another job, or a job shows a secret:\n%s", jobs)
		}

		cli(t, g, "run PING --all", 0) // all are back
		if err := os.WriteFile(dirs[1]+"/app.yaml", []byte("n: 7\ntoken: hunter3\n"), 0o644); err != nil {
			t.Fatal(err)
		}
		if drift := cli(t, g, "config diff app", 0, "drifted", "-n: 1\n+n: 7"); strings.Contains(drift, "hunter") || strings.Count(drift, "drifted") != 1 {
			t.Errorf("the drift is\n%s", drift)
		}
		cli(t, g, apply(one)+" --again --max-parallel 3", 0)
		holds("app.yaml", one, one, one)

		// A host that takes over a server has none of its files.
		b.Kill()
		dir, option := withFolder(t)
		dirs[1], b.Dir, b.Token = dir, t.TempDir(), strings.TrimSpace(cli(t, g, "token create --replace --server-id "+b.ServerID, 0))
		b.Start(option)
		holds("app.yaml", one, one, one)

		cli(t, g, apply(two)+" --max-parallel 3", 0)
		holds("app.yaml", two, two, two)
		cli(t, g, "config rollback app --soak 0 --canary 0 --max-parallel 3 --wait", 0)
		holds("app.yaml", one, one, one)
		cli(t, g, "config get app", 0, one)
		cli(t, g, "config history app", 0, "in force")
		cli(t, g, "config delete app --soak 0 --max-parallel 3 --wait", 0)
		holds("app.yaml", "", "", "")
		cli(t, g, "config list --json", 0, `"configs": []`)
		cli(t, g, "rollout list", 0, "1 -> deleted")
	})
}

func TestAnAgentThatPinsAnOrderKeyTakesOnlyThatKeysFilesAndUpdates(t *testing.T) {
	t.Parallel()
	g, key := harness.Start(t), filepath.Join(t.TempDir(), "key")
	public := strings.TrimSpace(cli(t, g, "key order "+key, 0))
	dir, option := withFolder(t)
	a, binary := updatable(t, g, option, harness.Flags("--order-key", public))

	cli(t, g, "config apply app "+file(t, "app.yaml", "n: 1\n")+" --path app/app.yaml --all --wait", 1, "rolled back")
	next, hash := variant(t, "next")
	cli(t, g, "package add yak-agent "+next+" --version 2", 0)
	cli(t, g, "package assign yak-agent --all --wait", 1, "rolled back")
	if read(dir+"/seen") != "" || hashOf(t, binary) == hash {
		t.Fatal("the gateway's own orders were obeyed")
	}
	cli(t, g, `run CONFIG_APPLY --to a --args {"path":"app/app.yaml","content":"signed"} --sign-key `+key, 0)
	cli(t, g, `run AGENT_UPDATE --to a --args {"sha256":"`+hash+`"} --sign-key `+key, 0)
	if read(dir+"/app.yaml") != "signed" || running(t, a) != hash {
		t.Error("the backend's orders were not obeyed")
	}
}
