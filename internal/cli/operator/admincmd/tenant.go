// Package admincmd holds the commands about the installation itself: tenants, keys, webhooks, the audit log,
// gateways and backups. They write each file atomically, and so that only its owner can read it.
package admincmd

import (
	"cmp"
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/internal/cli"
	"github.com/yakgate/yakgate/internal/cli/operator"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// Tenant returns `yakgate tenant`.
func Tenant() *cobra.Command {
	return cli.Group("tenant", "Make tenants and set their limits, with an owner key", createTenant(), listTenants(), updateTenant())
}

func declareLimits(cmd *cobra.Command, rate, waiting *uint32) {
	cmd.Flags().Uint32Var(rate, "enqueue-rate", 0, "accept `N` jobs a second at each gateway; 0 is no limit")
	cmd.Flags().Uint32Var(waiting, "max-waiting", 0, "let `N` jobs wait for one server; 0 is the default limit")
}

func rate(t *apiv1.Tenant) string {
	return cmp.Or(operator.If(t.GetEnqueueRate() > 0, fmt.Sprintf("%d/s", t.GetEnqueueRate())), "unlimited")
}

func createTenant() *cobra.Command {
	var req apiv1.CreateTenantRequest
	cmd := operator.Command("create NAME", "Make a tenant, and print its ID", func(ctx context.Context, s *operator.Session, args []string) error {
		req.Name = args[0]
		tenant, err := s.Access.CreateTenant(ctx, &req)
		if err != nil {
			return err
		}
		s.Note("give it a key with `yakgate key create NAME --role admin --tenant %s --out FILE`", tenant.GetName())
		return s.Say(tenant, "%s", tenant.GetId())
	})
	declareLimits(cmd, &req.EnqueueRate, &req.MaxWaiting)
	operator.DeclareKey(cmd, &req.IdempotencyKey)
	return cmd
}

func listTenants() *cobra.Command {
	return operator.Command("list", "List tenants", func(ctx context.Context, s *operator.Session, _ []string) error {
		tenants := client.All(ctx, s.Access.ListTenants, &apiv1.ListTenantsRequest{}, (*apiv1.ListTenantsResponse).GetTenants)
		return operator.List(s, "tenants", tenants, []string{"NAME", "ID", "ENQUEUE RATE", "MAX WAITING", "CREATED"}, func(t *apiv1.Tenant) []string {
			return []string{t.GetName(), t.GetId(), rate(t), fmt.Sprint(t.GetMaxWaiting()), operator.Relative(t.GetCreatedAt())}
		})
	})
}

func updateTenant() *cobra.Command {
	var (
		perSecond, waiting uint32
		cmd                *cobra.Command
	)
	cmd = operator.Command("update NAME", "Change a tenant's limits", func(ctx context.Context, s *operator.Session, args []string) error {
		req := &apiv1.UpdateTenantRequest{Name: args[0]}
		if cmd.Flag("enqueue-rate").Changed {
			req.EnqueueRate = &perSecond
		}
		if cmd.Flag("max-waiting").Changed {
			req.MaxWaiting = &waiting
		}
		if req.EnqueueRate == nil && req.MaxWaiting == nil {
			return cli.Usage("give --enqueue-rate, --max-waiting or both")
		}
		tenant, err := s.Access.UpdateTenant(ctx, req)
		if err != nil {
			return err
		}
		return s.Say(tenant, "%s: enqueue rate %s, at most %d waiting jobs a server", tenant.GetName(), rate(tenant), tenant.GetMaxWaiting())
	})
	declareLimits(cmd, &perSecond, &waiting)
	return cmd
}
