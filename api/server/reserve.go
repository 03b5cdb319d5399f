package server

import (
	"context"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/store"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// usesReserve lists the methods that revoke, stop work or make room, which a full store must not refuse.
// Backups and the sealing of the audit log ask for the reserve themselves.
var usesReserve = map[string]bool{
	apiv1.AccessService_RevokeKey_FullMethodName:             true,
	apiv1.TokenService_RevokeToken_FullMethodName:            true,
	apiv1.FleetService_RevokeAgent_FullMethodName:            true,
	apiv1.FleetService_DecommissionAgent_FullMethodName:      true,
	apiv1.AdminService_Rotate_FullMethodName:                 true,
	apiv1.JobService_CancelJob_FullMethodName:                true,
	apiv1.JobService_ResolveJob_FullMethodName:               true,
	apiv1.BatchService_PauseBatch_FullMethodName:             true,
	apiv1.BatchService_CancelBatch_FullMethodName:            true,
	apiv1.RolloutService_PauseRollout_FullMethodName:         true,
	apiv1.RolloutService_AbortRollout_FullMethodName:         true,
	apiv1.RolloutService_DeletePackageVersion_FullMethodName: true,
	apiv1.WebhookService_DeleteWebhook_FullMethodName:        true,
}

// withShare gives a call its share of a full store's reserve.
func withShare(ctx context.Context, p access.Principal, method string) context.Context {
	// The last owner key can be revoked only after another has been made.
	if usesReserve[method] || p.Owner && method == apiv1.AccessService_CreateKey_FullMethodName {
		return store.WithReserve(ctx)
	}
	return ctx
}
