package harness

import (
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/yakgate/yakgate/agent"
	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/commands"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed"
)

// Agent is a running `yak-agent run` that allows SHELL.
type Agent struct {
	*testbed.Process
	Name, ServerID, Dir string
	// Gateways and Token may be changed before a Start.
	Gateways []string
	Token    string

	t        testing.TB
	settings settings
}

// Agent enrols an agent, and waits until it is connected.
func (g *Gateway) Agent(name string, options ...Option) *Agent {
	g.t.Helper()
	a := g.NewAgent(name, options...)
	a.Start()
	a.ServerID = g.AwaitAgent(name, (*apiv1.Agent).GetConnected).GetServerId()
	return a
}

// NewAgent returns an agent that has a token and has not been started.
func (g *Gateway) NewAgent(name string, options ...Option) *Agent {
	g.t.Helper()
	return &Agent{Name: name, Dir: g.t.TempDir(), Gateways: []string{g.AgentAddr}, Token: g.Token(), t: g.t, settings: settings{}.with(options)}
}

// Start starts the agent, or starts it again after Kill or Stop. The options also apply to later starts. It does
// not wait for a connection. A --gateway among the flags overrides Gateways.
func (a *Agent) Start(options ...Option) {
	a.t.Helper()
	a.settings = a.settings.with(options)
	args := []string{"run", "--state-dir", a.Dir, "--name", a.Name, "--token", a.Token, "--allow", "SHELL"}
	if !slices.Contains(a.settings.flags, "--gateway") {
		args = append(args, "--gateway", strings.Join(a.Gateways, ","))
	}
	// Naming a socket that does not exist keeps the agent from using the machine's own Docker.
	dir := a.t.TempDir()
	config := filepath.Join(dir, "agent.yaml")
	yaml := fmt.Appendf(nil, "docker: {socket: %q}\n%s", filepath.Join(dir, "docker.sock"), a.settings.config)
	if !strings.Contains(a.settings.config, "services:") {
		// With pid files that do not exist, the agent does not take other tests' servers for its host's services.
		yaml = append(yaml, "services:\n"...)
		for _, name := range []string{"nginx", "apache", "mysql", "redis", "postgresql", "php-fpm"} {
			yaml = fmt.Appendf(yaml, "  %s: {pid_file: %q}\n", name, filepath.Join(dir, name+".pid"))
		}
	}
	if err := os.WriteFile(config, yaml, 0o600); err != nil {
		a.t.Fatal(err)
	}
	cmd := a.settings.command(a.t, "yak-agent", append(args, a.settings.flags...)...)
	cmd.Env = slices.Insert(cmd.Env, 0, "YAK_AGENT_CONFIG="+config)
	stateDir := a.Dir
	a.t.Cleanup(func() { killSupervisors(a.t, stateDir) })
	a.Process = testbed.StartCmd(a.t, cmd)
}

// Shell is the request for a shell command on the agent.
func (a *Agent) Shell(text string) *apiv1.EnqueueJobRequest {
	args, _ := json.Marshal(map[string]string{"command": text})
	return &apiv1.EnqueueJobRequest{ServerId: a.Name, Type: "SHELL", ArgsJson: string(args)}
}

// LibraryAgent is an agent inside the test's process.
type LibraryAgent struct {
	*agent.Agent
	Config agent.Config
	// Stop ends it, and waits.
	Stop func()
}

// LibraryAgents enrols n agents, named lib-0 and so on, that know PING and share a
// journal, and waits until all are connected. configure may be nil.
func (g *Gateway) LibraryAgents(n int, configure func(i int, c *agent.Config)) []*LibraryAgent {
	t := g.t
	t.Helper()
	dir := t.TempDir()
	token := g.Token(&apiv1.CreateTokenRequest{Uses: uint32(n)})
	shared := must[*agent.Journal](t, "opening a journal")(agent.OpenJournal(filepath.Join(dir, "journal"), nil))
	t.Cleanup(func() { _ = shared.Close() })
	all, stopAll := context.WithCancel(context.Background())
	agents := make([]*LibraryAgent, n)
	var running sync.WaitGroup
	t.Cleanup(func() { stopAll(); running.Wait() })
	for i := range agents {
		name := fmt.Sprintf("lib-%d", i)
		c := agent.Config{
			StateDir: filepath.Join(dir, name), Gateways: []string{g.AgentAddr}, Token: token, Name: name,
			Commands: []command.Command{commands.Ping()}, Journal: shared, ShutdownGrace: time.Second,
			Logger: slog.New(slog.NewTextHandler(t.Output(), &slog.HandlerOptions{Level: slog.LevelWarn})).With("agent", name),
		}
		if configure != nil {
			configure(i, &c)
		}
		a := must[*agent.Agent](t, "making an agent")(agent.New(c))
		ctx, stop := context.WithCancel(all)
		stopped := make(chan struct{})
		running.Go(func() {
			defer close(stopped)
			if err := a.Run(ctx); err != nil {
				t.Errorf("agent %s: %v", c.Name, err)
			}
		})
		agents[i] = &LibraryAgent{a, c, func() { stop(); <-stopped }}
	}
	ctx := g.Context()
	for _, a := range agents {
		select {
		case <-a.Ready():
		case <-ctx.Done():
			t.Fatalf("agent %s did not connect", a.Config.Name)
		}
	}
	return agents
}

// Witness is a file to which commands append a line when they start. It shows what really ran, independently of
// what the gateway reports.
type Witness struct {
	Path string
	t    testing.TB
}

// NewWitness returns an empty Witness.
func NewWitness(t testing.TB) *Witness { return &Witness{filepath.Join(t.TempDir(), "witness"), t} }

// Mark returns a shell command that appends the word to the file. The word must need no quoting.
func (w *Witness) Mark(word string) string { return fmt.Sprintf("echo %s >> '%s'", word, w.Path) }

// Count returns how often the word has been appended.
func (w *Witness) Count(word string) (n int) {
	w.t.Helper()
	text, err := os.ReadFile(w.Path)
	if err != nil && !os.IsNotExist(err) {
		w.t.Fatal(err)
	}
	for line := range strings.FieldsSeq(string(text)) {
		if line == word {
			n++
		}
	}
	return n
}
