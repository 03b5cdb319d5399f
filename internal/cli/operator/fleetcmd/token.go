package fleetcmd

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/cli"
	"github.com/yakgate/yakgate/internal/cli/config"
	"github.com/yakgate/yakgate/internal/cli/operator"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// Token returns `yakgate token`.
func Token() *cobra.Command {
	return cli.Group("token", "Make and revoke the tokens with which agents enrol", createToken(), listTokens(), revokeToken())
}

func createToken() *cobra.Command {
	var (
		req     apiv1.CreateTokenRequest
		install apiv1.InstallOptions
		labels  []string
	)
	ttl := time.Hour
	cmd := operator.Command("create", "Make a token and print it; only a repeat with the same --key shows it again", func(ctx context.Context, s *operator.Session, _ []string) (err error) {
		if req.GetUses() == 0 {
			return cli.Usage("--uses must be more than 0")
		}
		req.Labels, err = operator.ParsePairs("--label", labels)
		if err != nil {
			return err
		}
		req.Ttl = durationpb.New(ttl)
		if proto.Size(&install) > 0 {
			if !req.GetInstall() {
				return cli.Usage("--gateway, --name and --allow are for the line that --install prints")
			}
			req.InstallOptions = &install
		}
		created, err := s.Tokens.CreateToken(ctx, &req)
		if err != nil {
			return err
		}
		if req.GetInstall() {
			return sayInstall(s, created)
		}
		return s.Say(created, "%s", created.GetSecret())
	})
	cmd.Example = `  yakgate token create --install
  yakgate token create --install --gateway gateway.example.com:7443 --name web-1 --allow SHELL`
	flags := cmd.Flags()
	flags.Var(config.Positive(&ttl), "ttl", "how long it can be used")
	flags.Uint32Var(&req.Uses, "uses", 1, "let `N` agents enrol with it")
	flags.StringArrayVar(&labels, "label", nil, "a `K=V` label for each agent that enrols with it")
	flags.Var(config.NotEmpty(&req.ServerId), "server-id", "the `UUID` that the server gets, to match your own records; jobs can be queued for it at once")
	flags.StringVar(&req.Protocol, "protocol", "native", "the `PROTOCOL` of the agents that enrol with it: native or opamp")
	flags.BoolVar(&req.Replace, "replace", false, "if --server-id is in use: revoke its agent, keep its labels and history, and hold its waiting jobs")
	flags.BoolVar(&req.Install, "install", false, "print one line that installs, enrols and starts an agent with it")
	flags.Var(config.NotEmpty(&install.Gateway), "gateway", "with --install: the `HOST:PORT` at which the server reaches the agents' port")
	flags.Var(config.NotEmpty(&install.Name), "name", "with --install: the agent's `NAME` (default its host's)")
	flags.Var(config.List(&install.Allow), "allow", "with --install: add this command `TYPE` to the agent's allowlist")
	operator.DeclareKey(cmd, &req.IdempotencyKey)
	return cmd
}

func sayInstall(s *operator.Session, created *apiv1.CreateTokenResponse) error {
	install := created.GetInstall()
	if install == nil {
		return fault.New(fault.UnsupportedVersion,
			"the gateway made token %s, but is too old to make an install line; upgrade it", created.GetToken().GetId())
	}
	s.Note("run this on a Linux server (%s) that can reach %s; --gateway names another address",
		strings.Join(install.GetArchitectures(), " or "), install.GetGateway())
	return s.Say(created, "%s", install.GetCommand())
}

func listTokens() *cobra.Command {
	return operator.Command("list", "List tokens", func(ctx context.Context, s *operator.Session, _ []string) error {
		tokens := client.All(ctx, s.Tokens.ListTokens, &apiv1.ListTokensRequest{}, (*apiv1.ListTokensResponse).GetTokens)
		return operator.List(s, "tokens", tokens, []string{"ID", "STATE", "USED", "EXPIRES", "PROTOCOL", "SERVER ID", "LABELS"}, func(t *apiv1.Token) []string {
			return []string{
				t.GetId(), operator.Word(t.GetState()), fmt.Sprintf("%d/%d", t.GetReserved(), t.GetUses()),
				operator.Relative(t.GetExpiresAt()), t.GetProtocol(), t.GetServerId(), operator.Pairs(t.GetLabels()),
			}
		})
	})
}

func revokeToken() *cobra.Command {
	return operator.Command("revoke ID", "Stop further enrolments with a token, and lock out the OpAMP agents that still use it", func(ctx context.Context, s *operator.Session, args []string) error {
		token, err := s.Tokens.RevokeToken(ctx, &apiv1.RevokeTokenRequest{Id: args[0]})
		if err != nil {
			return err
		}
		return s.Say(token, "token %s is %s", token.GetId(), operator.Word(token.GetState()))
	})
}
