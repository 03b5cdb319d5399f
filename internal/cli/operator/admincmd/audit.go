package admincmd

import (
	"context"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/yakgate/yakgate/internal/cli"
	"github.com/yakgate/yakgate/internal/cli/operator"
	"github.com/yakgate/yakgate/internal/cli/term"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// Audit returns `yakgate audit`.
func Audit() *cobra.Command {
	return cli.Group("audit", "Export the audit log, and verify an export or a receipt", exportAudit(), verifyAudit(), auditStatus())
}

func exportAudit() *cobra.Command {
	var out string
	cmd := operator.Command("export", "Seal the log and save all of it, with an owner key", func(ctx context.Context, s *operator.Session, _ []string) error {
		return s.Save(out, func(w io.Writer) error {
			stream, err := s.Audit.ExportAudit(ctx, &apiv1.ExportAuditRequest{})
			if err != nil {
				return err
			}
			return download(w, stream.Recv)
		})
	})
	requireOut(cmd, &out)
	return cmd
}

func auditStatus() *cobra.Command {
	return operator.Command("status", "Show how much of the log is sealed, with an owner key", func(ctx context.Context, s *operator.Session, _ []string) error {
		status, err := s.Audit.GetAuditStatus(ctx, &apiv1.GetAuditStatusRequest{})
		if err != nil {
			return err
		}
		return s.Show(status, func(t term.Table) {
			t.Field("pin", status.GetPin())
			t.Field("events", fmt.Sprint(status.GetEvents()))
			t.Field("not yet sealed", fmt.Sprint(status.GetUnsealed()))
			t.Field("forks", fmt.Sprint(status.GetForks()))
			for _, p := range status.GetPartitions() {
				name := fmt.Sprintf("partition %d", p.GetPartition())
				t.Field(name, p.GetProblem())
				t.Field(name, operator.If(p.GetMissing() > 0, fmt.Sprintf("this gateway's audit folder lacks %d events", p.GetMissing())))
			}
		})
	})
}
