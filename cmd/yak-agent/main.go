// Yak-agent runs a gateway's signed commands on a managed server.
package main

import (
	"context"
	"os"

	"github.com/yakgate/yakgate/agent/commands"
	"github.com/yakgate/yakgate/internal/cli"
	"github.com/yakgate/yakgate/internal/cli/agentcmd"
)

func main() {
	commands.Init()
	os.Exit(cli.Execute(context.Background(), agentcmd.Program()))
}
