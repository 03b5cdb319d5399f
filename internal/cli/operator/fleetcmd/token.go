package fleetcmd

import (
	"context"
	"fmt"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/yakgate/yakgate/api/client"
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
		req    apiv1.CreateTokenRequest
		labels []string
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
		created, err := s.Tokens.CreateToken(ctx, &req)
		if err != nil {
			return err
		}
		return s.Say(created, "%s", created.GetSecret())
	})
	flags := cmd.Flags()
	flags.Var(config.Positive(&ttl), "ttl", "how long it can be used")
	flags.Uint32Var(&req.Uses, "uses", 1, "let `N` agents enrol with it")
	flags.StringArrayVar(&labels, "label", nil, "a `K=V` label for each agent that enrols with it")
	flags.Var(config.NotEmpty(&req.ServerId), "server-id", "the `UUID` that the server gets, to match your own records")
	flags.StringVar(&req.Protocol, "protocol", "native", "the `PROTOCOL` of the agents that enrol with it: native or opamp")
	flags.BoolVar(&req.Replace, "replace", false, "if --server-id is in use: revoke its agent, keep its labels and history, and hold its waiting jobs")
	flags.Var(config.NotEmpty(&req.IdempotencyKey), "key", "a repeat with the same idempotency `KEY` gets the first answer, and does nothing")
	return cmd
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
