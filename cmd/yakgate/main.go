// Yakgate is the gateway, and the command line of those who operate one.
package main

import (
	"context"
	"os"

	"github.com/spf13/cobra"

	"github.com/yakgate/yakgate/agent/commands"
	"github.com/yakgate/yakgate/internal/cli"
	"github.com/yakgate/yakgate/internal/cli/operator/admincmd"
	"github.com/yakgate/yakgate/internal/cli/operator/fleetcmd"
	"github.com/yakgate/yakgate/internal/cli/operator/jobcmd"
	"github.com/yakgate/yakgate/internal/cli/operator/querycmd"
	"github.com/yakgate/yakgate/internal/cli/operator/rolloutcmd"
	"github.com/yakgate/yakgate/internal/cli/operator/servecmd"
)

func main() {
	commands.Init() // for the agents that `dev` runs
	os.Exit(cli.Execute(context.Background(), program()))
}

func program() *cobra.Command {
	root := cli.Program("yakgate", "Run signed commands on servers that dial out to a gateway")
	section := func(title string, members ...*cobra.Command) {
		root.AddGroup(&cobra.Group{ID: title, Title: title})
		for _, cmd := range members {
			cmd.GroupID = title
			root.AddCommand(cmd)
		}
	}
	section("A gateway on this machine (start with dev):",
		servecmd.Dev(), servecmd.Init(), servecmd.Serve(), servecmd.Doctor(), servecmd.Repair(),
		servecmd.Restore(), servecmd.Migrate())
	section("Work:", jobcmd.Exec(), jobcmd.Run(), querycmd.Query(), jobcmd.Job(), jobcmd.Batch(), fleetcmd.Commands())
	section("Roll-outs:", rolloutcmd.Config(), rolloutcmd.Package(), rolloutcmd.Rollout())
	section("The fleet:", fleetcmd.Token(), fleetcmd.Agent(), fleetcmd.OpAMP(), fleetcmd.Events())
	section("The installation:", admincmd.WhoAmI(), admincmd.Tenant(), admincmd.Key(), admincmd.Webhook(),
		admincmd.Audit(), admincmd.Gateway(), admincmd.Rotate(), admincmd.Backup())
	return root
}
