package admincmd

import (
	"cmp"
	"context"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/internal/cli"
	"github.com/yakgate/yakgate/internal/cli/operator"
	"github.com/yakgate/yakgate/internal/cli/term"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// Gateway returns `yakgate gateway`.
func Gateway() *cobra.Command {
	list := operator.Command("list", "List the live gateways, with an owner key", func(ctx context.Context, s *operator.Session, _ []string) error {
		gateways := client.All(ctx, s.Admin.ListGateways, &apiv1.ListGatewaysRequest{}, (*apiv1.ListGatewaysResponse).GetGateways)
		return operator.List(s, "gateways", gateways, []string{"ID", "STATE", "AGENTS", "CREDENTIALS", "VERSION", "STARTED"}, func(g *apiv1.Gateway) []string {
			return []string{
				g.GetId(), cmp.Or(operator.If(g.GetDraining(), "draining"), "serving"), fmt.Sprint(g.GetConnections()),
				fmt.Sprint(g.GetCredentialsGeneration()), g.GetVersion(), operator.Relative(g.GetStartedAt()),
			}
		})
	})
	return cli.Group("gateway", "List the gateways that share a store", list)
}

// Rotate returns `yakgate rotate`.
func Rotate() *cobra.Command {
	return operator.Command("rotate", "Advance the rotation of the gateways' keys by one phase", func(ctx context.Context, s *operator.Session, _ []string) error {
		done, err := s.Admin.Rotate(ctx, &apiv1.RotateRequest{})
		if err != nil {
			return err
		}
		meaning := map[string]string{
			"prepared":  "the new keys are trusted; rotate again to have them sign",
			"activated": "the new keys sign, and the stored records move to them; rotate again to retire the old ones",
			"steady":    "the old keys are retired, and the rotation is over",
		}[done.GetPhase()]
		for _, warning := range done.GetWarnings() {
			s.Note("%s", warning)
		}
		s.Note("copy credentials/ to each gateway that does not share it, and save it with your backups")
		return s.Say(done, "%s, at generation %d: %s", done.GetPhase(), done.GetCredentialsGeneration(), meaning)
	})
}

// Backup returns `yakgate backup`.
func Backup() *cobra.Command {
	var out string
	cmd := operator.Command("backup", "Save the store of a running gateway, with an owner key", func(ctx context.Context, s *operator.Session, _ []string) error {
		if out == "-" && term.IsTerminal(s.Out) {
			return cli.Usage("a backup is not text; send it to a pipe, or name a file with --out")
		}
		err := s.Save(out, func(w io.Writer) error {
			stream, err := s.Admin.Backup(ctx, &apiv1.BackupRequest{})
			if err != nil {
				return err
			}
			return download(stallWriter{w}, stream.Recv)
		})
		if err == nil {
			s.Note("save the data folder's credentials/ too: the backup holds no keys, and cannot be restored without them")
		}
		return err
	})
	requireOut(cmd, &out)
	return cmd
}
