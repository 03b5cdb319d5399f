package client_test

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/yakgate/yakgate/agent"
	"github.com/yakgate/yakgate/agent/commands"
	"github.com/yakgate/yakgate/gateway"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed"
)

// TestMain gives the examples a real gateway and agent.
func TestMain(m *testing.M) {
	dir := must(os.MkdirTemp("", "client-"))
	defer os.RemoveAll(dir)
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	defer running.Wait()
	defer cancel()

	config := gateway.DefaultConfig()
	config.DataDir, config.Logger, config.Agents.Drain = filepath.Join(dir, "gateway"), slog.New(slog.DiscardHandler), time.Millisecond
	config.AgentListen, config.APIListen, config.OpsListen = "127.0.0.1:0", "127.0.0.1:0", "127.0.0.1:0"
	gateway := must(gateway.New(ctx, config))
	running.Go(func() { _ = gateway.Run(ctx) })
	err := os.Setenv("YAKGATE_PROFILE", gateway.ProfilePath())

	c := mustConnect()
	defer c.Close()
	token := must(c.Tokens.CreateToken(ctx, &apiv1.CreateTokenRequest{Labels: map[string]string{"env": "dev"}}))
	all, host, badCommands := commands.New(commands.Config{}, filepath.Join(dir, "agent"))
	if err := errors.Join(err, badCommands); err != nil {
		panic(err)
	}
	a := must(agent.New(agent.Config{
		StateDir: filepath.Join(dir, "agent"), Gateways: []string{gateway.AgentAddr()}, Token: token.GetSecret(), Name: "dev-1",
		Commands: all, Host: host, Allow: []string{"SHELL"}, Logger: config.Logger,
	}))
	running.Go(func() { _ = a.Run(ctx) })
	select {
	case <-a.Ready():
		m.Run()
	case <-time.After(testbed.Timeout):
		panic("the agent did not connect")
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
