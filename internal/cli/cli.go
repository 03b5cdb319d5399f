// Package cli is what both programs' command lines share: exit codes, usage
// errors, signals and logs. The commands are in its child packages, so that the
// agent links none of the gateway. No error reaches a terminal unescaped.
package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"slices"
	"strings"
	"sync"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/version"
	"github.com/yakgate/yakgate/internal/cli/config"
	"github.com/yakgate/yakgate/internal/cli/term"
)

// The exit codes.
const (
	ExitDone    = 0
	ExitFailed  = 1
	ExitUsage   = 2
	ExitUnknown = 3
)

type usageError struct{ error }

func (u usageError) Unwrap() error { return u.error }

// Usage returns an error for a mistake in the command line. The format may wrap a cause with %w.
func Usage(format string, args ...any) error {
	return usageError{fault.New(fault.InvalidArgs, format, args...)}
}

// Program returns the root of a program's commands.
func Program(name, short string, commands ...*cobra.Command) *cobra.Command {
	root := Group(name, short, commands...)
	root.Version = version.String()
	root.SetVersionTemplate("{{.Name}} {{.Version}}\n")
	root.SilenceErrors, root.SilenceUsage = true, true
	root.SetGlobalNormalizationFunc(func(_ *pflag.FlagSet, name string) pflag.NormalizedName {
		return pflag.NormalizedName(strings.ReplaceAll(name, "_", "-"))
	})
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		// After a mistyped command, its flags are unknown too, but are not the mistake.
		if words := cmd.Flags().Args(); cmd.HasSubCommands() && len(words) > 0 {
			return unknownCommand(cmd, words[0])
		}
		return Usage("%w", config.FlagError(cmd.Flags(), err))
	})
	return root
}

// Group returns a command that only holds others.
func Group(name, short string, commands ...*cobra.Command) *cobra.Command {
	group := &cobra.Command{
		Use:   name,
		Short: short,
		Args:  cobra.ArbitraryArgs,
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) > 0 {
				return unknownCommand(cmd, args[0])
			}
			fmt.Fprint(cmd.ErrOrStderr(), cmd.UsageString())
			return Usage("name a command")
		},
	}
	group.AddCommand(commands...)
	return group
}

func unknownCommand(parent *cobra.Command, typed string) error {
	var names []string
	for _, cmd := range parent.Commands() {
		if cmd.IsAvailableCommand() {
			names = append(names, cmd.Name())
		}
	}
	return Usage("unknown command %.24q%s", typed, fault.Suggest(typed, names))
}

// Args checks a command's arguments against their names. A name in brackets may
// be left out, and one that ends in "..." repeated.
func Args(names ...string) cobra.PositionalArgs {
	return func(_ *cobra.Command, args []string) error {
		for i, name := range names {
			if !strings.HasPrefix(name, "[") && (i >= len(args) || args[i] == "") {
				return Usage("%s is missing", strings.TrimSuffix(name, "..."))
			}
		}
		if len(args) > len(names) && (len(names) == 0 || !strings.HasSuffix(names[len(names)-1], "...")) {
			// Only its start is shown, since it may be a token.
			return Usage("unexpected argument %.16q", args[len(names)])
		}
		return nil
	}
}

// ExactlyOne reports whether exactly one of some alternative flags was given.
func ExactlyOne(given ...bool) bool {
	first := slices.Index(given, true)
	return first >= 0 && !slices.Contains(given[first+1:], true)
}

// Execute runs the command that the arguments name, and returns the exit code.
func Execute(ctx context.Context, root *cobra.Command) int {
	// By default, cobra answers `completion` with a mistyped shell by printing its help and exiting with 0.
	root.InitDefaultCompletionCmd()
	for _, cmd := range root.Commands() {
		if cmd.Name() == "completion" {
			cmd.Args, cmd.RunE = root.Args, root.RunE
		}
	}
	guardRepeats(root)
	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		return ExitDone
	}
	exit, hasCode := errors.AsType[exitError](err)
	if hasCode && exit.cause == nil {
		return exit.code
	}
	stderr := root.ErrOrStderr()
	failure := fault.From(err)
	if _, ok := errors.AsType[usageError](err); ok {
		fmt.Fprintf(stderr, "%s: %s\nSee `%s --help`.\n", root.Name(), term.Text(failure.Message), cmd.CommandPath())
		return ExitUsage
	}
	code := ""
	if _, ok := errors.AsType[*fault.Error](err); ok {
		code = failure.Code.String() + ": "
	}
	// Later lines are indented, so that text from a server cannot be mistaken for another message of this program.
	message := strings.ReplaceAll(strings.TrimSpace(term.Text(failure.Message)), "\n", "\n  ")
	fmt.Fprintf(stderr, "%s: %s%s\n", root.Name(), code, message)
	switch {
	case hasCode:
		return exit.code
	case failure.Code == fault.OutcomeUnknown:
		return ExitUnknown
	}
	return ExitFailed
}

// Interruptible returns a context that ends at SIGINT or SIGTERM. A second signal ends the process at once. Before
// Interruptible is called, the first signal ends the process.
func Interruptible(ctx context.Context, stderr io.Writer) (_ context.Context, stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	signals := make(chan os.Signal, 2)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	var listener sync.WaitGroup
	listener.Go(func() {
		<-signals
		cancel()
		if _, again := <-signals; again {
			fmt.Fprintln(stderr, "stopping at once, on a second signal")
			os.Exit(abortCode(ctx))
		}
	})
	return ctx, func() {
		signal.Stop(signals)
		close(signals)
		listener.Wait()
	}
}
