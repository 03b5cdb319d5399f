package operator

import (
	"slices"

	"github.com/spf13/cobra"

	"github.com/yakgate/yakgate/internal/base/namepattern"
	"github.com/yakgate/yakgate/internal/cli"
	"github.com/yakgate/yakgate/internal/cli/config"
)

// Targets holds the flags that say which servers a command is for.
type Targets struct {
	// Names has the names, IDs and patterns of --to.
	Names    []string
	Selector string
	All      bool
}

// Declare adds --to, -l and --all to a command.
func (t *Targets) Declare(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.Var(config.List(&t.Names), "to", "an agent's `NAME` or ID, a list of them with commas, or a pattern such as 'web-*'")
	flags.VarP(config.Selector(&t.Selector), "selector", "l", "the agents that match this `SELECTOR`; if it is repeated, all must match")
	flags.BoolVar(&t.All, "all", false, "every agent")
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc("to", CompleteAgent))
}

// Check requires exactly one of the three flags.
func (t *Targets) Check() error {
	if !cli.ExactlyOne(len(t.Names) > 0, t.Selector != "", t.All) {
		return cli.Usage("say where to run it, with exactly one of --to NAME, -l SELECTOR and --all")
	}
	return nil
}

// One returns the server if the flags name exactly one, and otherwise "". A pattern or a selector never
// counts as one server, so that the form of the output does not depend on how many servers match.
func (t *Targets) One() string {
	names := slices.Compact(slices.Clone(t.Names))
	if len(names) != 1 || namepattern.IsPattern(names[0]) {
		return ""
	}
	return names[0]
}
