package e2e

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
)

// reloadable is an agent whose file a test rewrites. Its command line has --allow SHELL,AGENT_UPDATE, and its
// environment denies SCRIPT_RUN.
type reloadable struct {
	*harness.Agent
	t            *testing.T
	file, socket string
}

func newReloadable(t *testing.T, g *harness.Gateway) *reloadable {
	dir := must(os.MkdirTemp("", "reload"))(t) // The path of a socket must be short.
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	r := &reloadable{t: t, file: filepath.Join(dir, "agent.yaml"), socket: filepath.Join(dir, "socket")}
	r.write("")
	r.Agent = g.Agent("web-1", harness.Flags("--config", r.file, "--allow", "AGENT_UPDATE"), harness.Env("YAK_AGENT_DENY=SCRIPT_RUN"))
	return r
}

func (r *reloadable) write(lines string) {
	r.t.Helper()
	// Naming a socket that does not exist keeps the agent from using the machine's own Docker.
	text := "reload-socket: " + r.socket + "\ndocker: {socket: " + r.socket + ".none}\n" + lines + "\n"
	if err := os.WriteFile(r.file, []byte(text), 0o600); err != nil {
		r.t.Fatal(err)
	}
}

func (r *reloadable) reload(flags ...string) harness.Result {
	return harness.Run(r.t, "yak-agent", harness.Flags("reload", "--reload-socket", r.socket), harness.Flags(flags...))
}

func (r *reloadable) mustReload(lines string) {
	r.t.Helper()
	r.write(lines)
	if result := r.reload(); result.Code != 0 {
		r.t.Fatalf("got %+v", result)
	}
}

func TestAnAgentReloadsItsFile(t *testing.T) {
	t.Parallel()
	shared := harness.Start(t)
	a := newReloadable(t, shared)
	run := func(name string, test func(*testing.T, *harness.Gateway)) {
		t.Run(name, func(t *testing.T) {
			a.t = t
			test(t, shared.For(t))
		})
	}

	run("at SIGHUP, with its log level, while flags and variables still win", func(t *testing.T, g *harness.Gateway) {
		a.write("log-level: debug\nallow: [PING]\ndeny: [SHELL]\nallow-capability: [shell]")
		a.Signal(syscall.SIGHUP)
		described := g.AwaitAgent("web-1", func(a *apiv1.Agent) bool { return slices.Equal(a.GetCapabilities(), []string{"shell"}) })
		if allowed := described.GetAllowedCommands(); !slices.Contains(allowed, "SHELL") || slices.Contains(allowed, "SCRIPT_RUN") {
			t.Errorf("the allowlist is %v", allowed)
		}
		a.Await("the reload to end", func() bool { return strings.Contains(a.Log(), "reloaded the settings") })
		g.Await(g.Enqueue(a.Shell("true")).GetId(), succeeded)
		a.Await("a line of the level debug", func() bool { return strings.Contains(a.Log(), "level=DEBUG") })
	})

	run("and refuses a wrong one by the setting's name", func(t *testing.T, _ *harness.Gateway) {
		for lines, reason := range map[string]string{
			"log-level: [":                "agent.yaml",
			"log-format: json":            "log-format: cannot change",
			"order-key: [nonsense]":       "order-key",
			"allow-capability: [shel]":    `did you mean "shell"`,
			"sites: {address: here}":      "address",
			"folders: {a: {dir: nearby}}": "folders.a.dir",
		} {
			a.write(lines)
			if result := a.reload(); result.Code != 1 || !strings.Contains(result.Stderr, reason) {
				t.Errorf("%s: got %+v", lines, result)
			}
		}
		a.write("nonsense: 1")
		if result := a.reload("--json"); result.Code != 1 || !strings.Contains(result.Stdout, `"reloaded":false`) {
			t.Errorf("got %+v", result)
		}
		if err := os.WriteFile(a.file, nil, 0o600); err != nil {
			t.Fatal(err)
		}
		if result := a.reload(); !strings.Contains(result.Stderr, "reload-socket: cannot change") {
			t.Errorf("got %+v", result)
		}
	})

	run("and warns of a path that does not exist", func(t *testing.T, _ *harness.Gateway) {
		a.write("scripts_dir: " + t.TempDir() + "/absent")
		if result := a.reload(); result.Code != 0 {
			t.Errorf("got %+v", result)
		}
		a.Await("the warning", func() bool { return strings.Contains(a.Log(), "/absent does not exist") })
	})

	run("but does not wait for a pipe in its place", func(t *testing.T, _ *harness.Gateway) {
		_ = os.Remove(a.file)
		defer os.Remove(a.file)
		if err := syscall.Mkfifo(a.file, 0o600); err != nil {
			t.Fatal(err)
		}
		if result := a.reload(); !strings.Contains(result.Stderr, "not a regular file") {
			t.Errorf("got %+v", result)
		}
	})

	run("with its release keys", func(t *testing.T, g *harness.Gateway) {
		a.mustReload("release-key: [" + strings.TrimSpace(g.CLI("key", "order", filepath.Join(t.TempDir(), "key")).Stdout) + "]")
		job := g.Enqueue(&apiv1.EnqueueJobRequest{
			ServerId: "web-1", Type: "AGENT_UPDATE", ArgsJson: `{"sha256": "` + strings.Repeat("0", 64) + `"}`,
		})
		if job = g.Await(job.GetId(), failed); !strings.Contains(job.GetError().GetMessage(), "release keys") {
			t.Errorf("got %v", job.GetError())
		}
	})

	run("also after a crash has left its socket", func(*testing.T, *harness.Gateway) {
		a.Kill()
		a.Name = "web-2"
		a.Start()
		a.Await("the advice to rename it", func() bool {
			return strings.Contains(a.Log(), "name=web-1") && strings.Contains(a.Log(), "yakgate agent rename "+a.ServerID+" web-2")
		})
		a.Await("a reload", func() bool { return a.reload().Code == 0 })
	})
}
