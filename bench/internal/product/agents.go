package product

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strconv"

	"github.com/yakgate/yakgate/agent"
	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/commands"
	"github.com/yakgate/yakgate/bench/internal/loadgen"
	"github.com/yakgate/yakgate/commandspec"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// Kind is the loadgen.Spec.Kind of yakgate's agents.
const Kind = "yakgate"

// The commands that the agents have.
const (
	Ping = commandspec.Ping
	// Change does nothing, but is handled as a changing command, with a start grant and journal entries.
	Change = "CHANGE"
	// Print writes PrintBytes of output.
	Print = "PRINT"
)

// PrintBytes is the most output that streams while a command runs.
const PrintBytes = 512 << 10

// Agents is the loadgen.Factory for agents of the real library. The agents share one journal.
func Agents(spec loadgen.Spec) (func(context.Context, *loadgen.Agent) error, error) {
	log := slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelWarn}))
	shared, err := agent.OpenJournal(filepath.Join(spec.Dir, fmt.Sprintf("journal-%d", spec.First)), log)
	if err != nil {
		return nil, err
	}
	text := bytes.Repeat([]byte("Unpacking a package, as a long installation prints it ...\n"), PrintBytes/32)[:PrintBytes]
	known := []command.Command{
		commands.Ping(),
		{Spec: commandspec.Spec{Type: Change}, Run: func(context.Context, command.Job) (command.Result, error) {
			return command.Result{}, nil
		}},
		{Spec: commandspec.Spec{Type: Print}, Run: func(_ context.Context, job command.Job) (command.Result, error) {
			_, err := job.Stdout().Write(text)
			return command.Result{}, err
		}},
	}
	return func(ctx context.Context, simulated *loadgen.Agent) error {
		name := "agent-" + strconv.Itoa(simulated.Number)
		config := agent.Config{
			StateDir: filepath.Join(spec.Dir, name), Gateways: []string{simulated.Addr}, Token: spec.Token, Name: name,
			Host: host{simulated}, Journal: shared, Logger: log,
		}
		for _, c := range known {
			config.Commands = append(config.Commands, command.Command{Spec: c.Spec, Run: func(ctx context.Context, job command.Job) (command.Result, error) {
				simulated.Started(job.ID())
				return c.Run(ctx, job)
			}})
		}
		a, err := agent.New(config)
		if err != nil {
			return err
		}
		go func() {
			<-a.Ready()
			simulated.Connected(a.Identity().ServerID)
		}()
		return a.Run(ctx)
	}, nil
}

// host reports fixed facts of a typical web server, since thousands of agents cannot all probe this machine.
type host struct{ simulated *loadgen.Agent }

// Recover is the agent's last step before it dials.
func (h host) Recover(context.Context) error {
	h.simulated.AwaitDial()
	return nil
}

func (h host) Describe(context.Context) *agentv1.Host { return Host(h.simulated.Number) }

func (host) Status(context.Context) (*agentv1.SystemLoad, map[string]agentv1.ServiceState) {
	return Status()
}

// Host is what an agent reports about its machine. The reference systems send the same.
func Host(number int) *agentv1.Host {
	return &agentv1.Host{
		Fingerprint: fmt.Sprintf("%064x", number), Capabilities: []string{"mysql", "nginx", "shell", "systemd", "webserver"},
		Facts: map[string]string{
			"os": "linux", "arch": "amd64", "cpus": "4", "hostname": "web-" + strconv.Itoa(number),
			"kernel": "6.1.0-28-amd64", "distro": "debian", "distro_version": "12",
		},
	}
}

// Status is what a heartbeat carries. The reference systems send the same.
func Status() (*agentv1.SystemLoad, map[string]agentv1.ServiceState) {
	const running, absent = agentv1.ServiceState_SERVICE_STATE_RUNNING, agentv1.ServiceState_SERVICE_STATE_ABSENT
	return &agentv1.SystemLoad{CpuPercent: 12, MemoryPercent: 40, DiskPercent: 55, MemoryTotalBytes: 8 << 30, DiskTotalBytes: 80 << 30},
		map[string]agentv1.ServiceState{
			"nginx": running, "mysql": running, "apache": absent, "openlitespeed": absent, "redis": absent, "docker": absent,
		}
}

// renewAtStart makes each agent in a folder renew its certificate when it next starts. A first certificate lasts
// only minutes, and its renewal must not be measured as a cost of idling.
func renewAtStart(dir string) error {
	files, err := filepath.Glob(filepath.Join(dir, "*", "credentials.json"))
	if err != nil {
		return err
	}
	for _, file := range files {
		text, err := os.ReadFile(file)
		if err != nil {
			return err
		}
		var fields map[string]json.RawMessage
		if err := json.Unmarshal(text, &fields); err != nil {
			return err
		}
		fields["renew_at"] = json.RawMessage(`"2000-01-01T00:00:00Z"`)
		text, err = json.Marshal(fields)
		if err != nil {
			return err
		}
		if err := os.WriteFile(file, text, 0o600); err != nil {
			return err
		}
	}
	return nil
}
