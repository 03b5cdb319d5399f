// Package operator is what the commands of yakgate share: finding a gateway,
// and printing what it says. Results go to standard output and all else to
// standard error. The commands themselves are in its child packages.
package operator

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/spf13/cobra"
	"go.opentelemetry.io/otel/propagation"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/cli"
	"github.com/yakgate/yakgate/internal/cli/config"
	"github.com/yakgate/yakgate/internal/cli/term"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// The variables that stand in for --profile and --tenant.
const (
	ProfileVariable = "YAKGATE_PROFILE"
	TenantVariable  = "YAKGATE_TENANT"
)

// retryFor is short, because a person would rather hear that the gateway is down.
const retryFor = 3 * time.Second

// Session is one command's dealings with a gateway and with its user.
type Session struct {
	// Client is nil in an offline command.
	*client.Client
	// JSON says that results are for a program.
	JSON bool
	Out  io.Writer
	Err  io.Writer

	profile, tenant string
	printed         bool
	notes           sync.Mutex // keeps the lines of Note whole
}

// Action is the body of a command.
type Action func(ctx context.Context, s *Session, args []string) error

// Command returns a command that talks to a gateway. Use is its name and then
// those of its arguments, as cli.Args reads them.
func Command(use, short string, action Action) *cobra.Command {
	return Offline(use, short, func(ctx context.Context, s *Session, args []string) error {
		if err := s.connect(); err != nil {
			return err
		}
		defer s.Close()
		return action(ctx, s, args)
	})
}

// Offline is Command for one that needs no gateway.
func Offline(use, short string, action Action) *cobra.Command {
	s := new(Session)
	cmd := s.command(use, short, action)
	cmd.Flags().Var(config.NotEmpty(&s.profile), "profile", "the `FILE` with the gateway's address and an API key (or "+ProfileVariable+")")
	cmd.Flags().Var(config.NotEmpty(&s.tenant), "tenant", "with an owner key, act in the tenant of this `NAME` (or "+TenantVariable+")")
	return cmd
}

// Local is Offline without --profile and --tenant, for a command that works on
// this machine's own gateway.
func Local(use, short string, action Action) *cobra.Command {
	return new(Session).command(use, short, action)
}

func (s *Session) command(use, short string, action Action) *cobra.Command {
	cmd := &cobra.Command{
		Use: use, Short: short, Args: cli.Args(strings.Fields(use)[1:]...),
		RunE: func(cmd *cobra.Command, args []string) error {
			s.Out, s.Err = cmd.OutOrStdout(), cmd.ErrOrStderr()
			ctx, stop := cli.Interruptible(cmd.Context(), s.Err)
			defer stop()
			ctx = propagation.TraceContext{}.Extract(ctx, propagation.MapCarrier{
				"traceparent": variable("TRACEPARENT"), "tracestate": variable("TRACESTATE"),
			})
			err := action(ctx, s, args)
			if err != nil && s.JSON && !s.printed {
				// The same place as in a Job, so that a program looks in one.
				_ = s.printUnder("error", fault.From(err).Proto()) // err is the news
			}
			return err
		},
	}
	cmd.Flags().BoolVar(&s.JSON, "json", false, "print JSON")
	return cmd
}

func (s *Session) connect() error {
	profile, err := s.Profile()
	if err != nil {
		return err
	}
	s.Client, err = client.New(profile, client.WithRetry(retryFor), client.WithTenant(cmp.Or(s.tenant, variable(TenantVariable))))
	return err
}

// Note tells the user something that is not a result, on one line.
func (s *Session) Note(format string, args ...any) {
	s.notes.Lock()
	defer s.notes.Unlock()
	fmt.Fprintln(s.Err, term.Line(fmt.Sprintf(format, args...)))
}

// Hint spells a command that reaches the same gateway and tenant as this one.
func (s *Session) Hint(words ...string) string {
	if s.profile != "" {
		words = append(words, "--profile", Quote(s.profile))
	}
	if s.tenant != "" {
		words = append(words, "--tenant", Quote(s.tenant))
	}
	return "`yakgate " + strings.Join(words, " ") + "`"
}

// Quote makes text one word for a shell.
func Quote(text string) string {
	const plain = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_-./:@=,+"
	if text != "" && strings.Trim(text, plain) == "" {
		return text
	}
	return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
}

// Complete offers the words that a gateway knows for an argument or a flag.
func Complete(words func(ctx context.Context, c *client.Client) []string) cobra.CompletionFunc {
	return func(cmd *cobra.Command, _ []string, _ string) ([]cobra.Completion, cobra.ShellCompDirective) {
		s := Session{profile: cmd.Flag("profile").Value.String(), tenant: cmd.Flag("tenant").Value.String()}
		if s.connect() != nil {
			return nil, cobra.ShellCompDirectiveNoFileComp
		}
		defer s.Close()
		ctx, cancel := context.WithTimeout(cmd.Context(), retryFor)
		defer cancel()
		// An agent chooses its own name, and completion scripts evaluate what they get.
		offered := slices.DeleteFunc(words(ctx, s.Client), func(word string) bool { return Quote(word) != word })
		return offered, cobra.ShellCompDirectiveNoFileComp
	}
}

// AgentNames is for Complete.
func AgentNames(ctx context.Context, c *client.Client) (names []string) {
	for agent, err := range c.ListAgents(ctx, nil) {
		if err == nil {
			names = append(names, agent.GetName())
		}
	}
	return names
}

// ServerNames returns a function that gives a server's name, or its ID if the name
// cannot be had. It asks once for each server.
func (s *Session) ServerNames(ctx context.Context) func(serverID string) string {
	names := map[string]string{"": ""}
	return func(id string) string {
		if _, known := names[id]; !known {
			agent, _ := s.Fleet.GetAgent(ctx, &apiv1.GetAgentRequest{Name: id}) // it may be decommissioned
			names[id] = cmp.Or(agent.GetName(), id)
		}
		return names[id]
	}
}

func variable(name string) string { return strings.TrimSpace(os.Getenv(name)) }
