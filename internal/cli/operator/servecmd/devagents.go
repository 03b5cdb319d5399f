package servecmd

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/yakgate/yakgate/agent"
	"github.com/yakgate/yakgate/agent/commands"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

func agentName(number int) string { return fmt.Sprintf("dev-%d", number) }

// startAgents returns once all agents are connected. Even after an error, stop
// must be called.
func (d *dev) startAgents(ctx context.Context) (stop func(), err error) {
	ctx, cancel := context.WithCancel(ctx)
	var running sync.WaitGroup
	stop = func() { cancel(); running.Wait() }
	var agents []*agent.Agent
	failed := make(chan error, d.agents)
	for number := 1; number <= d.agents; number++ {
		a, err := d.newAgent(ctx, agentName(number))
		if err != nil {
			return stop, err
		}
		agents = append(agents, a)
		running.Go(func() { failed <- a.Run(ctx) })
	}
	tooLong := time.After(DevStart)
	for i, a := range agents {
		select {
		case <-a.Ready():
		case err := <-failed:
			return stop, cmp.Or(err, ctx.Err())
		case <-tooLong:
			return stop, fault.New(fault.Timeout, "%s has not connected after %s; --verbose shows why", agentName(i+1), DevStart)
		}
	}
	who := "Agent dev-1 is"
	if d.agents > 1 {
		who = fmt.Sprintf("Agents dev-1 to %s are", agentName(d.agents))
	}
	d.Note("2. %s enrolled by one-time token, and connected over mTLS.", who)
	return stop, nil
}

func (d *dev) newAgent(ctx context.Context, name string) (*agent.Agent, error) {
	dir := filepath.Join(d.dir, "dev-agents", name)
	token, err := d.tokenFor(ctx, name, dir)
	if err != nil {
		return nil, err
	}
	all, host, err := commands.New(commands.Config{}, dir)
	if err != nil {
		return nil, err
	}
	return agent.New(agent.Config{
		StateDir: dir, Gateways: []string{d.gateway.AgentAddr()}, Token: token, Name: name,
		Commands: all, Host: host, Allow: []string{commandspec.Shell},
		ShutdownGrace: time.Second, Logger: d.log.With("agent", name),
	})
}

// tokenFor returns no token for an agent that an earlier run enrolled. One that
// has been revoked or decommissioned since, to try that out, begins again.
func (d *dev) tokenFor(ctx context.Context, name, dir string) (string, error) {
	known, err := d.Fleet.GetAgent(ctx, &apiv1.GetAgentRequest{Name: name})
	if err != nil && !fault.Is(err, fault.NotFound) {
		return "", err
	}
	if known != nil {
		if _, err := os.Stat(dir); err == nil && known.GetState() != apiv1.AgentState_AGENT_STATE_REVOKED {
			return "", nil
		}
		if _, err := d.Fleet.DecommissionAgent(ctx, &apiv1.DecommissionAgentRequest{Name: name}); err != nil {
			return "", err
		}
	}
	if err := os.RemoveAll(dir); err != nil {
		return "", err
	}
	created, err := d.Tokens.CreateToken(ctx, &apiv1.CreateTokenRequest{Labels: map[string]string{"env": "dev"}})
	return created.GetSecret(), err
}
