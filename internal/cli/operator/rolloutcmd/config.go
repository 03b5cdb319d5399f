package rolloutcmd

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/textfile"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/cli"
	"github.com/yakgate/yakgate/internal/cli/config"
	"github.com/yakgate/yakgate/internal/cli/operator"
	"github.com/yakgate/yakgate/internal/cli/term"
	"github.com/yakgate/yakgate/internal/rollout/document"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// Config returns `yakgate config`.
func Config() *cobra.Command {
	return cli.Group("config", "Keep configurations, and roll them out to agents",
		apply(), getConfig(), listConfigs(), history(), diff(), effective(), rollBack(), deleteConfig())
}

func readText(cmd *cobra.Command, path string) (string, error) {
	if path == "-" {
		text, err := textfile.ReadFrom(cmd.InOrStdin(), "standard input", wirelimit.ConfigBytes)
		return string(text), err
	}
	text, err := textfile.Read(path, wirelimit.ConfigBytes)
	return string(text), err
}

// printText prints a message as JSON, or else a text as it is, but safe for a terminal.
func printText(s *operator.Session, m proto.Message, text string) error {
	if s.JSON {
		return s.PrintJSON(m)
	}
	if term.IsTerminal(s.Out) {
		text = term.Text(text)
	}
	_, err := io.WriteString(s.Out, text)
	return err
}

func apply() *cobra.Command {
	var req apiv1.ApplyConfigRequest
	cmd := newStartCommand("apply NAME FILE", "Store a version of a configuration, from a file or -, and roll it out",
		func(ctx context.Context, s *operator.Session, f *startCommand, args []string) (_ *apiv1.Rollout, err error) {
			req.Content, err = readText(f.cmd, args[1])
			if err != nil {
				return nil, err
			}
			req.Name = args[0]
			req.Format = cmp.Or(req.GetFormat(), string(document.FormatOf(args[1])))
			req.Selector, req.All = f.selector, f.all
			req.Again = f.again
			req.Priority = f.givenPriority()
			req.Plan = &f.options
			req.IdempotencyKey = f.key
			return s.Rollouts.ApplyConfig(ctx, &req)
		}).withTargetFlags()
	cmd.Example = "  yakgate config apply limits limits.conf --path nginx/limits.conf -l role=web --wait\n  yakgate config apply traces traces.yaml --kind opamp --all"
	flags := cmd.Flags()
	flags.Var(config.Choice(&req.Kind, "file", "opamp", "pipeline", "instance"), "kind", "the kind of configuration; needed the first time, unless --path is given")
	flags.Var(config.NotEmpty(&req.Path), "path", "what agents call it: `FOLDER/FILE` for a file (default NAME for other kinds)")
	flags.Var(config.Choice(&req.Format, "yaml", "json", "text"), "format", "the syntax to check (default by the extension and the kind)")
	return cmd
}

func getConfig() *cobra.Command {
	var version string
	cmd := operator.Command("get NAME", "Print a configuration's text", func(ctx context.Context, s *operator.Session, args []string) error {
		reply, err := s.Rollouts.GetConfig(ctx, &apiv1.GetConfigRequest{Name: args[0], Version: version})
		if err != nil {
			return err
		}
		if reply.GetWithheld() {
			return fault.New(fault.Forbidden,
				"the text of version %s is withheld from this API key; use another key", reply.GetVersion())
		}
		return printText(s, reply, reply.GetContent())
	})
	cmd.Flags().Var(config.NotEmpty(&version), "version", "this `VERSION` (default the one in force)")
	return cmd
}

func listConfigs() *cobra.Command {
	return operator.Command("list", "List configurations", func(ctx context.Context, s *operator.Session, _ []string) error {
		all := client.All(ctx, s.Rollouts.ListConfigs, &apiv1.ListConfigsRequest{}, (*apiv1.ListConfigsResponse).GetConfigs)
		return operator.List(s, "configs", all, itemHeadings, itemRow)
	})
}

func history() *cobra.Command {
	return operator.Command("history NAME", "List a configuration's versions", func(ctx context.Context, s *operator.Session, args []string) error {
		reply, err := s.Rollouts.GetConfig(ctx, &apiv1.GetConfigRequest{Name: args[0]})
		if err != nil {
			return err
		}
		item := reply.GetConfig()
		return operator.List(s, "versions", operator.Each(item.GetVersions()), []string{"VERSION", "BYTES", "CREATED", "BY", "STATE"}, func(v *apiv1.ItemVersion) []string {
			return []string{v.GetVersion(), fmt.Sprint(v.GetSize()), operator.Relative(v.GetCreatedAt()), v.GetCreatedBy(), versionState(item, v)}
		})
	})
}

func versionState(item *apiv1.Item, v *apiv1.ItemVersion) string {
	switch v.GetVersion() {
	case item.GetAssignment().GetVersion():
		return "in force"
	case item.GetCandidate().GetVersion():
		return "going out"
	}
	return ""
}

func diff() *cobra.Command {
	var (
		req         apiv1.DiffConfigRequest
		file, agent string
		cmd         *cobra.Command
	)
	cmd = operator.Command("diff NAME", "Show how agents differ from a configuration, or compare its versions", func(ctx context.Context, s *operator.Session, args []string) (err error) {
		switch compareTexts := file+req.GetFromVersion()+req.GetToVersion()+req.GetRolloutId() != ""; {
		case !compareTexts:
			return drift(ctx, s, &apiv1.ListDriftRequest{Name: args[0], Agent: agent})
		case agent != "", file != "" && req.GetToVersion() != "":
			return cli.Usage("compare with one of --agent, --file, --to and --rollout")
		case req.GetRolloutId() != "" && file+req.GetFromVersion()+req.GetToVersion() != "":
			return cli.Usage("--rollout names both versions, so leave out --file, --from and --to")
		case file != "":
			req.Content, err = readText(cmd, file)
			if err != nil {
				return err
			}
			if req.GetContent() == "" {
				return fault.Field("file", "%s is empty", file)
			}
		}
		req.Name = args[0]
		reply, err := s.Rollouts.DiffConfig(ctx, &req)
		if err != nil {
			return err
		}
		if why := reply.GetUnavailable(); why != "" && !s.JSON {
			return fault.New(fault.NotFound, "there is no diff, because %s", why)
		}
		return printText(s, reply, reply.GetDiff())
	})
	flags := cmd.Flags()
	flags.Var(config.NotEmpty(&agent), "agent", "look at the agent of this `NAME` only")
	flags.VarP(config.NotEmpty(&file), "file", "f", "compare a version with this `FILE`, and not with agents")
	flags.Var(config.NotEmpty(&req.FromVersion), "from", "compare from this `VERSION` (default the one in force)")
	flags.Var(config.NotEmpty(&req.RolloutId), "rollout", "compare the two versions of the roll-out with this `ID`")
	flags.Var(config.NotEmpty(&req.ToVersion), "to", "compare to this `VERSION` (default the one in force)")
	return cmd
}

func drift(ctx context.Context, s *operator.Session, req *apiv1.ListDriftRequest) error {
	var diffs strings.Builder
	all := client.All(ctx, s.Rollouts.ListDrift, req, (*apiv1.ListDriftResponse).GetAgents)
	err := operator.List(s, "agents", all, []string{"AGENT", "VERSION", "STATE", "REASON"}, func(d *apiv1.Drift) []string {
		if d.GetDiff() != "" {
			fmt.Fprintf(&diffs, "\n%s:\n%s", term.Line(d.GetName()), term.Text(d.GetDiff()))
		}
		return []string{d.GetName(), d.GetVersion(), operator.Word(d.GetState()), d.GetReason()}
	})
	if err == nil {
		_, err = io.WriteString(s.Out, diffs.String())
	}
	return err
}

func effective() *cobra.Command {
	return operator.Command("effective AGENT", "Print the configuration that an agent says it runs with", func(ctx context.Context, s *operator.Session, args []string) error {
		reply, err := s.Rollouts.GetEffectiveConfig(ctx, &apiv1.GetEffectiveConfigRequest{Name: args[0]})
		if err != nil {
			return err
		}
		var text strings.Builder
		files := reply.GetFiles()
		for _, name := range slices.Sorted(maps.Keys(files)) {
			text.WriteString(operator.If(len(files) > 1, "# "+term.Line(name)+"\n") + strings.TrimSuffix(files[name], "\n") + "\n")
		}
		if len(files) == 0 {
			s.Note("%s reports no effective configuration; %s looks at one file", args[0], s.Hint("config diff NAME"))
		}
		return printText(s, reply, text.String())
	})
}

func rollBack() *cobra.Command {
	var req apiv1.RollBackConfigRequest
	cmd := newStartCommand("rollback NAME", "Undo the open roll-out, or else go back to what was in force before",
		func(ctx context.Context, s *operator.Session, f *startCommand, args []string) (*apiv1.Rollout, error) {
			req.Name = args[0]
			req.Plan = &f.options
			req.IdempotencyKey = f.key
			r, err := s.Rollouts.RollBackConfig(ctx, &req)
			if r.GetState() == apiv1.RolloutState_ROLLOUT_STATE_ROLLED_BACK {
				f.wait = false // --wait would report this as a failure, but it is what the user asked for
			}
			return r, err
		}).cmd
	cmd.Flags().Var(config.NotEmpty(&req.Version), "to", "go back to this `VERSION`")
	cmd.Flags().BoolVar(&req.Again, "again", false, "send it even to agents on which it failed; without --to, repeat a restore that failed")
	return cmd
}

func deleteConfig() *cobra.Command {
	return newStartCommand("delete NAME", "Remove a configuration from its agents in waves, and then delete it",
		func(ctx context.Context, s *operator.Session, f *startCommand, args []string) (*apiv1.Rollout, error) {
			return s.Rollouts.DeleteConfig(ctx, &apiv1.DeleteConfigRequest{Name: args[0], Plan: &f.options, IdempotencyKey: f.key})
		}).cmd
}
