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
	"strings"
	"sync"
	"time"

	"github.com/spf13/cobra"
	"go.opentelemetry.io/otel/propagation"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/remedy"
	"github.com/yakgate/yakgate/internal/base/shellword"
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

// retryFor is how long a command retries a call. It is short, because a person would rather be told that the
// gateway is down than wait.
const retryFor = 3 * time.Second

// Session holds one command's connection to a gateway and its output streams.
type Session struct {
	// Client is nil in an offline command.
	*client.Client
	// JSON is set by --json.
	JSON bool
	Out  io.Writer
	Err  io.Writer

	profile, tenant string
	printed         bool       // a result is on standard output, so an error must not be added there
	notes           sync.Mutex // keeps the lines of Note whole
}

// Action is the body of a command.
type Action func(ctx context.Context, s *Session, args []string) error

// Command returns a command that talks to a gateway. use is the command's name followed by the names of its
// arguments, in the form that cli.Args takes.
func Command(use, short string, action Action) *cobra.Command {
	return Offline(use, short, func(ctx context.Context, s *Session, args []string) error {
		if err := s.connect(); err != nil {
			return err
		}
		defer s.Close()
		return action(ctx, s, args)
	})
}

// Offline is like Command, but does not connect to a gateway.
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
				"traceparent": getenv("TRACEPARENT"), "tracestate": getenv("TRACESTATE"),
			})
			err := remedy.ForCLI(action(ctx, s, args))
			if err != nil && s.JSON && !s.printed {
				// A Job has its error under the same key, so a program needs to look in only one place.
				_ = s.printUnder("error", fault.From(err).Proto()) // err matters more than a failure to print it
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
	tenant := cmp.Or(s.tenant, getenv(TenantVariable))
	s.Client, err = client.New(profile, client.WithRetry(retryFor), client.WithTenant(tenant))
	return err
}

// Note tells the user something that is not a result, on one line.
func (s *Session) Note(format string, args ...any) {
	s.notes.Lock()
	defer s.notes.Unlock()
	fmt.Fprintln(s.Err, term.Line(fmt.Sprintf(format, args...)))
}

// Hint formats a command to suggest to the user. The command reaches the same gateway and tenant as this one.
func (s *Session) Hint(words ...string) string {
	if s.profile != "" {
		words = append(words, "--profile", shellword.Quote(s.profile))
	}
	if s.tenant != "" {
		words = append(words, "--tenant", shellword.Quote(s.tenant))
	}
	return "`yakgate " + strings.Join(words, " ") + "`"
}

// DeclareKey adds --key to a command that makes something other than a job or a batch.
func DeclareKey(cmd *cobra.Command, key *string) {
	cmd.Flags().Var(config.NotEmpty(key), "key", "a repeat with the same idempotency `KEY` gets the first answer, and does nothing")
}

// CompleteAgent is a shell completion that offers the names of the gateway's agents.
func CompleteAgent(cmd *cobra.Command, _ []string, _ string) (names []cobra.Completion, _ cobra.ShellCompDirective) {
	s := Session{profile: cmd.Flag("profile").Value.String(), tenant: cmd.Flag("tenant").Value.String()}
	if s.connect() != nil {
		return nil, cobra.ShellCompDirectiveNoFileComp
	}
	defer s.Close()
	ctx, cancel := context.WithTimeout(cmd.Context(), retryFor)
	defer cancel()
	for agent, err := range s.ListAgents(ctx, nil) {
		// Skip a name that needs quoting: an agent chooses its own name, and completion scripts evaluate their input.
		if name := agent.GetName(); err == nil && shellword.Quote(name) == name {
			names = append(names, name)
		}
	}
	return names, cobra.ShellCompDirectiveNoFileComp
}

// ServerNames returns a function that gives a server's name, or its ID if the lookup fails. The function asks the
// gateway once for each server.
func (s *Session) ServerNames(ctx context.Context) func(serverID string) string {
	names := map[string]string{"": ""}
	return func(id string) string {
		if _, known := names[id]; !known {
			agent, _ := s.Fleet.GetAgent(ctx, &apiv1.GetAgentRequest{Name: id, IncludeDecommissioned: true}) // on an error, the ID is shown
			names[id] = cmp.Or(agent.GetName(), id)
		}
		return names[id]
	}
}

func getenv(name string) string { return strings.TrimSpace(os.Getenv(name)) }
