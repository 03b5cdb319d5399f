// Yakgate is the gateway, and the command line of those who operate one.
package main

import (
	"context"
	"os"

	"github.com/spf13/cobra"

	"github.com/yakgate/yakgate/internal/cli"
	"github.com/yakgate/yakgate/internal/cli/operator/admincmd"
	"github.com/yakgate/yakgate/internal/cli/operator/fleetcmd"
	"github.com/yakgate/yakgate/internal/cli/operator/jobcmd"
)

func main() { os.Exit(cli.Execute(context.Background(), program())) }

func program() *cobra.Command {
	return cli.Program("yakgate", "Run signed commands on servers that dial out to a gateway",
		fleetcmd.Token(), fleetcmd.Agent(), fleetcmd.Commands(), fleetcmd.Events(),
		jobcmd.Run(), jobcmd.Job(), jobcmd.Batch(),
		admincmd.Tenant(), admincmd.Key(), admincmd.WhoAmI(), admincmd.Webhook(), admincmd.Audit())
}
