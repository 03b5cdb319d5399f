package admincmd

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/yakgate/yakgate/internal/cli/operator"
	"github.com/yakgate/yakgate/internal/cli/term"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

func revokeKey() *cobra.Command {
	var descendants bool
	revoke := func(ctx context.Context, s *operator.Session, args []string) error {
		if descendants {
			return revokeDescendants(ctx, s, args[0])
		}
		key, err := s.Access.RevokeKey(ctx, &apiv1.RevokeKeyRequest{Id: args[0]})
		if err != nil {
			return err
		}
		return s.Say(key, "key %s (%s) is revoked", key.GetId(), key.GetName())
	}
	cmd := operator.Command("revoke ID", "Revoke an API key at once", revoke)
	cmd.Flags().BoolVar(&descendants, "descendants", false,
		"also revoke the keys and tokens that it made, and theirs, and name the agents that enrolled with them")
	return cmd
}

func revokeDescendants(ctx context.Context, s *operator.Session, id string) error {
	key, err := s.RevokeKeyAndDescendants(ctx, id)
	if err != nil {
		return err
	}
	r := key.GetRevocation()
	for _, warning := range r.GetWarnings() {
		s.Note("%s", warning)
	}
	if r.GetAgentCount() > 0 {
		s.Note("the agents are not revoked; use `yakgate agent revoke` on each that is not yours")
	}
	return s.Show(key, func(t term.Table) {
		t.Field("revoked key", fmt.Sprintf("%s (%s)", key.GetId(), key.GetName()))
		for _, k := range r.GetKeys() {
			t.Field("revoked key",
				fmt.Sprintf("%s (%s) of tenant %s, made by %s", k.GetId(), k.GetName(), k.GetTenantId(), k.GetCreatedBy()))
		}
		for _, token := range r.GetTokens() {
			t.Field("revoked token",
				fmt.Sprintf("%s of tenant %s, made by %s", token.GetId(), token.GetTenantId(), token.GetCreatedBy()))
		}
		for _, a := range r.GetAgents() {
			t.Field("enrolled agent",
				fmt.Sprintf("%s (%s) of tenant %s, with token %s", a.GetServerId(), a.GetName(), a.GetTenantId(), a.GetTokenId()))
		}
		t.Field("descendants",
			fmt.Sprintf("keys %d, tokens %d, agents %d", r.GetKeyCount(), r.GetTokenCount(), r.GetAgentCount()))
	})
}
