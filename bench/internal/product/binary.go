package product

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strconv"

	"github.com/yakgate/yakgate/bench/internal/env"
)

// StartAgents runs the yak-agent binary once for each of a fleet's agents, in place
// of Connect. It does not wait for them.
func (f *Fleet) StartAgents(ctx context.Context, binary string) (agents []*env.Process, err error) {
	// Naming a socket that does not exist keeps the agents from using this machine's own Docker.
	g := f.Gateways[0]
	config := filepath.Join(f.dir, "agent.yaml")
	if err := os.WriteFile(config, fmt.Appendf(nil, "docker: {socket: %q}\n", filepath.Join(f.dir, "docker.sock")), 0o600); err != nil {
		return nil, err
	}
	for n := range f.ServerIDs {
		name := "agent-" + strconv.Itoa(n)
		p, err := g.Env.Start(name, env.Command(ctx, binary, "run", "--config", config,
			"--state-dir", filepath.Join(f.dir, name), "--gateway", g.agentAddr, "--token", f.token, "--name", name))
		if err != nil {
			return nil, err
		}
		agents = append(agents, p)
	}
	return agents, nil
}
