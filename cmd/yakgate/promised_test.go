package main

import (
	"fmt"
	"slices"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/yakgate/yakgate/internal/cli/agentcmd"
	"github.com/yakgate/yakgate/internal/cli/config"
	"github.com/yakgate/yakgate/internal/cli/operator/servecmd"
	"github.com/yakgate/yakgate/test/compat/baseline"
)

func TestPromisedCommandLines(t *testing.T) {
	baseline.Hold(t, "../../test/compat/testdata/api/flags.txt",
		append(commandFacts(program(), servecmd.Prefix), commandFacts(agentcmd.Program(), agentcmd.Prefix)...))
}

func commandFacts(cmd *cobra.Command, prefix string) (facts []string) {
	for _, child := range cmd.Commands() {
		facts = append(facts, commandFacts(child, prefix)...)
	}
	for _, alias := range cmd.Aliases {
		facts = append(facts, cmd.CommandPath()+" is also named "+alias)
	}
	if cmd.HasSubCommands() {
		return facts
	}
	add := func(format string, args ...any) {
		facts = append(facts, cmd.CommandPath()+" "+fmt.Sprintf(format, args...))
	}
	for count := range 4 {
		if cmd.ValidateArgs(slices.Repeat([]string{"word"}, count)) == nil {
			add("takes %d arguments", count)
		}
	}
	describe := func(f *pflag.Flag) {
		switch kind := f.Value.Type(); kind {
		case "bool":
			add("--%s is a switch", f.Name)
		case "list", "stringArray":
			add("--%s may be repeated", f.Name)
			fallthrough
		default:
			add("--%s takes a value", f.Name)
		}
		if f.Shorthand != "" {
			add("--%s is also -%s", f.Name, f.Shorthand)
		}
		if cmd.Flag(config.FileFlag) != nil && (cmd.Name() == "serve" || cmd.Name() == "run") {
			add("--%s is also %s", f.Name, config.Variable(prefix, f.Name))
		}
	}
	cmd.LocalFlags().VisitAll(describe)
	cmd.InheritedFlags().VisitAll(describe)
	return facts
}
