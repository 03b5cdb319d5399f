// Custom-command is an agent with one command of its own beside the built-in ones.
//
//	YAK_AGENT_TOKEN=$(yakgate token create) go run ./examples/custom-command -gateway 127.0.0.1:7443 -state-dir state
//	yakgate run MAINTENANCE --to shop --args '{"on": true}'
package main

import (
	"context"
	"flag"
	"log"
	"os"
	"os/signal"
	"syscall"

	"github.com/yakgate/yakgate/agent"
	"github.com/yakgate/yakgate/agent/commands"
)

func main() {
	commands.Init()
	gateway := flag.String("gateway", "", "the gateway's HOST:PORT")
	stateDir := flag.String("state-dir", "", "the folder for the agent's keys and journal")
	name := flag.String("name", "shop", "the agent's name")
	file := flag.String("file", "maintenance.flag", "the file that MAINTENANCE creates")
	flag.Parse()

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	token := os.Getenv("YAK_AGENT_TOKEN")
	err := run(ctx, agent.Config{Gateways: []string{*gateway}, StateDir: *stateDir, Name: *name, Token: token}, *file)
	stop()
	if err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, config agent.Config, file string) error {
	all, host, err := commands.New(commands.Config{}, config.StateDir)
	if err != nil {
		return err
	}
	all = append(all, maintenance(file))
	config.Commands = all
	config.Host = host
	a, err := agent.New(config)
	if err != nil {
		return err
	}
	return a.Run(ctx)
}
