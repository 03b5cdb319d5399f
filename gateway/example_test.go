package gateway_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"sync"

	"github.com/yakgate/yakgate/agent"
	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/commands"
	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/gateway"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// This program runs a gateway and an agent, and then one job.
func Example() {
	dir, err := os.MkdirTemp("", "example")
	check(err)
	defer os.RemoveAll(dir)
	var running sync.WaitGroup
	defer running.Wait()
	ctx, stop := context.WithCancel(context.Background())
	defer stop()

	const anyPort = "127.0.0.1:0"
	g, err := gateway.New(ctx, gateway.Config{DataDir: dir + "/gateway", AgentListen: anyPort, APIListen: anyPort, OpsListen: anyPort})
	check(err)
	running.Go(func() { check(g.Run(ctx)) })

	profile, err := client.LoadProfile(g.ProfilePath())
	check(err)
	api, err := client.New(profile)
	check(err)
	defer api.Close()

	token, err := api.Tokens.CreateToken(ctx, &apiv1.CreateTokenRequest{})
	check(err)
	a, err := agent.New(agent.Config{
		StateDir: dir + "/agent", Gateways: []string{g.AgentAddr()}, Token: token.GetSecret(), Name: "web-1",
		Commands: []command.Command{commands.Ping()},
	})
	check(err)
	running.Go(func() { check(a.Run(ctx)) })
	<-a.Ready()

	job, err := api.Run(ctx, &apiv1.EnqueueJobRequest{ServerId: "web-1", Type: "PING"})
	check(err)
	fmt.Println(job.GetState())
	// Output: JOB_STATE_SUCCEEDED
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
