package admincmd

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/internal/cli"
	"github.com/yakgate/yakgate/internal/cli/config"
	"github.com/yakgate/yakgate/internal/cli/operator"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// Webhook returns `yakgate webhook`.
func Webhook() *cobra.Command {
	return cli.Group("webhook", "Have events posted to a URL", createWebhook(), listWebhooks(), deleteWebhook())
}

func createWebhook() *cobra.Command {
	const defaultTypes = "the outcomes of jobs, changes of batches' and agents' states, renames, and problems on servers"
	var req apiv1.CreateWebhookRequest
	cmd := operator.Command("create URL", "Post future events to a URL, and print the signing secret, which no other command shows", func(ctx context.Context, s *operator.Session, args []string) error {
		req.Url = args[0]
		created, err := s.Webhooks.CreateWebhook(ctx, &req)
		if err != nil {
			return err
		}
		s.Note("webhook %s posts %s", created.GetWebhook().GetId(), cmp.Or(strings.Join(created.GetWebhook().GetTypes(), ", "), defaultTypes))
		return s.Say(created, "%s", created.GetSecret())
	})
	cmd.Flags().Var(config.List(&req.Types), "type", "post events of this `TYPE` (default "+defaultTypes+")")
	operator.DeclareKey(cmd, &req.IdempotencyKey)
	return cmd
}

func listWebhooks() *cobra.Command {
	return operator.Command("list", "List webhooks and their delivery status", func(ctx context.Context, s *operator.Session, _ []string) error {
		hooks := client.All(ctx, s.Webhooks.ListWebhooks, &apiv1.ListWebhooksRequest{}, (*apiv1.ListWebhooksResponse).GetWebhooks)
		return operator.List(s, "webhooks", hooks, []string{"ID", "URL", "STATE", "DELIVERED", "LAST", "PROBLEM"}, func(w *apiv1.Webhook) []string {
			var problems []string
			if w.GetFailures() > 0 {
				problems = append(problems, fmt.Sprintf("%s (%d in a row)", w.GetLastError(), w.GetFailures()))
			}
			if w.GetGapAt() != nil {
				problems = append(problems, "may have missed events "+operator.Relative(w.GetGapAt()))
			}
			return []string{
				w.GetId(), w.GetUrl(), operator.Word(w.GetState()), fmt.Sprint(w.GetDelivered()),
				operator.Relative(w.GetLastDeliveredAt()), strings.Join(problems, "; "),
			}
		})
	})
}

func deleteWebhook() *cobra.Command {
	return operator.Command("delete ID", "Stop posting to a URL", func(ctx context.Context, s *operator.Session, args []string) error {
		hook, err := s.Webhooks.DeleteWebhook(ctx, &apiv1.DeleteWebhookRequest{Id: args[0]})
		if err != nil {
			return err
		}
		return s.Say(hook, "webhook %s is deleted", hook.GetId())
	})
}
