package servecmd

import (
	"context"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/yakgate/yakgate/gateway"
	"github.com/yakgate/yakgate/gateway/maintenance"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/cli"
	"github.com/yakgate/yakgate/internal/cli/config"
	"github.com/yakgate/yakgate/internal/cli/operator"
	"github.com/yakgate/yakgate/internal/cli/term"
)

// Doctor returns `yakgate doctor`.
func Doctor() *cobra.Command {
	var asJSON bool
	cmd := command("doctor", "Check a gateway's keys, clock, disk, stored records and ports, with the settings of serve", func(ctx context.Context, cmd *cobra.Command, c gateway.Config, _ []string) error {
		var checks []cli.Check
		for _, finding := range maintenance.Doctor(ctx, c) {
			check := cli.Check{Name: finding.Check, Status: "ok", Message: finding.Detail}
			if !finding.OK {
				check.Status = "failed"
			}
			checks = append(checks, check)
		}
		return cli.Report(cmd.OutOrStdout(), checks, asJSON)
	})
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

// Restore returns `yakgate restore`.
func Restore() *cobra.Command {
	var hold, asJSON bool
	cmd := command("restore FILE", "Fill an empty store from a backup, or from standard input for -", func(ctx context.Context, cmd *cobra.Command, c gateway.Config, args []string) error {
		from := cmd.InOrStdin()
		if args[0] != "-" {
			file, err := os.Open(args[0])
			if err != nil {
				return fault.New(fault.InvalidArgs, "%w", err)
			}
			defer file.Close()
			from = file
		}
		report, err := maintenance.Restore(ctx, c, from, hold)
		if err != nil {
			return err
		}
		s := &operator.Session{JSON: asJSON, Out: cmd.OutOrStdout(), Err: cmd.ErrOrStderr()}
		err = s.Show(report, func(t term.Table) {
			t.Field("backup made", operator.Time(report.GetBackupMadeAt()))
			t.Field("records", fmt.Sprint(report.GetRecords()))
			t.Field("events", fmt.Sprint(report.GetEvents()))
			t.Field("jobs in doubt", fmt.Sprint(report.GetJobsInDoubt()))
			t.Field("tokens voided", fmt.Sprint(report.GetTokensVoided()))
		})
		for _, warning := range report.GetWarnings() {
			s.Note("warning: %s", warning)
		}
		return err
	})
	onlyStore(cmd)
	cmd.Flags().BoolVar(&hold, "hold", false, "jobs that were waiting and never ran wait until they are released or cancelled")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

// Repair returns `yakgate repair`.
func Repair() *cobra.Command {
	var asJSON bool
	const short = "Correct or set aside the damage in a stopped gateway's store, and build its indexes again"
	cmd := command("repair", short, func(ctx context.Context, cmd *cobra.Command, c gateway.Config, _ []string) error {
		report, err := maintenance.Repair(ctx, c)
		if err != nil {
			return err
		}
		s := &operator.Session{JSON: asJSON, Out: cmd.OutOrStdout(), Err: cmd.ErrOrStderr()}
		err = s.Show(report, func(t term.Table) {
			t.Field("records", fmt.Sprint(report.GetRecords()))
			t.Field("events", fmt.Sprint(report.GetEvents()))
			t.Field("repairs", fmt.Sprint(report.GetDamaged()))
			t.Field("damaged data saved in", report.GetSavedIn())
			for _, d := range report.GetDamage() {
				t.Field("repaired", maintenance.Place(d)+": "+d.GetProblem()+"; "+d.GetOutcome())
			}
		})
		for _, warning := range report.GetWarnings() {
			s.Note("warning: %s", warning)
		}
		return err
	})
	onlyStore(cmd)
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

// Migrate returns `yakgate migrate`.
func Migrate() *cobra.Command {
	return onlyStore(command("migrate", "Move a stopped gateway's embedded store into an empty Redis", func(ctx context.Context, cmd *cobra.Command, c gateway.Config, _ []string) error {
		report, err := maintenance.Migrate(ctx, c)
		if err != nil {
			return err
		}
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "moved %d records and %d events; start the gateway with the same --store\n", report.GetRecords(), report.GetEvents())
		return err
	}))
}

func onlyStore(cmd *cobra.Command) *cobra.Command {
	return only(cmd, "data-dir", "store", "store-durability", "store-ca-file", "store-cert-file", "store-key-file", config.FileFlag)
}
