package server

import (
	"cmp"
	"context"
	"unicode/utf8"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/api/server/idempotency"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/jobs/engine"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// repeatRule says what keeps the repeat of a call from acting twice.
type repeatRule int

const (
	// harmless is for a method whose repeat finds its work done, and changes nothing or fails. It ignores an
	// idempotency key.
	harmless repeatRule = iota + 1
	// derivesID is for a method that derives the ID of what it makes from the idempotency key.
	derivesID
	// storesAnswer is for a method whose first answer is stored under the idempotency key.
	storesAnswer
)

// repeatRules has a row for each unary method that changes something.
var repeatRules = map[string]repeatRule{
	apiv1.JobService_EnqueueJob_FullMethodName: derivesID,
	apiv1.JobService_CancelJob_FullMethodName:  harmless,
	apiv1.JobService_ResolveJob_FullMethodName: harmless,
	apiv1.JobService_ReleaseJob_FullMethodName: harmless,

	apiv1.BatchService_CreateBatch_FullMethodName: derivesID,
	apiv1.BatchService_RetryBatch_FullMethodName:  derivesID,
	apiv1.BatchService_PauseBatch_FullMethodName:  harmless,
	apiv1.BatchService_ResumeBatch_FullMethodName: harmless,
	apiv1.BatchService_CancelBatch_FullMethodName: harmless,

	apiv1.RolloutService_ApplyConfig_FullMethodName:          storesAnswer,
	apiv1.RolloutService_RollBackConfig_FullMethodName:       storesAnswer,
	apiv1.RolloutService_DeleteConfig_FullMethodName:         storesAnswer,
	apiv1.RolloutService_AddPackage_FullMethodName:           storesAnswer,
	apiv1.RolloutService_AssignPackage_FullMethodName:        storesAnswer,
	apiv1.RolloutService_DeletePackage_FullMethodName:        storesAnswer,
	apiv1.RolloutService_UploadPackage_FullMethodName:        harmless,
	apiv1.RolloutService_DeletePackageVersion_FullMethodName: harmless,
	apiv1.RolloutService_PauseRollout_FullMethodName:         harmless,
	apiv1.RolloutService_ResumeRollout_FullMethodName:        harmless,
	apiv1.RolloutService_AbortRollout_FullMethodName:         harmless,

	apiv1.FleetService_RenameAgent_FullMethodName:       harmless,
	apiv1.FleetService_LabelAgent_FullMethodName:        harmless,
	apiv1.FleetService_DismissProblem_FullMethodName:    harmless,
	apiv1.FleetService_RevokeAgent_FullMethodName:       harmless,
	apiv1.FleetService_ReleaseAgent_FullMethodName:      harmless,
	apiv1.FleetService_ApproveAgent_FullMethodName:      harmless,
	apiv1.FleetService_DecommissionAgent_FullMethodName: harmless,

	apiv1.OpampService_RotateOpampCertificate_FullMethodName:   storesAnswer,
	apiv1.OpampService_SetConnectionSettings_FullMethodName:    storesAnswer,
	apiv1.OpampService_DeleteConnectionSettings_FullMethodName: harmless,

	apiv1.TokenService_CreateToken_FullMethodName: storesAnswer,
	apiv1.TokenService_RevokeToken_FullMethodName: harmless,

	apiv1.AccessService_CreateKey_FullMethodName:           storesAnswer,
	apiv1.AccessService_IssueKeyCertificate_FullMethodName: storesAnswer,
	apiv1.AccessService_CreateTenant_FullMethodName:        storesAnswer,
	apiv1.AccessService_RevokeKey_FullMethodName:           harmless,
	apiv1.AccessService_UpdateTenant_FullMethodName:        harmless,

	apiv1.WebhookService_CreateWebhook_FullMethodName: storesAnswer,
	apiv1.WebhookService_DeleteWebhook_FullMethodName: harmless,

	apiv1.AdminService_Rotate_FullMethodName: storesAnswer,
}

// keyedRequest is a request that has a field for its idempotency key. Any other can give its key only in a header.
type keyedRequest interface {
	proto.Message
	GetIdempotencyKey() string
}

// repeatGuard returns the interceptor that applies a method's rule, or nil if the method needs none.
func (s *Server) repeatGuard(method string) grpc.UnaryServerInterceptor {
	rule := repeatRules[method]
	if rule != derivesID && rule != storesAnswer {
		return nil
	}
	return func(ctx context.Context, request any, _ *grpc.UnaryServerInfo, handler grpc.UnaryHandler) (any, error) {
		key, err := takeIdempotencyKey(ctx, request.(proto.Message))
		if err != nil {
			return nil, err
		}
		if key == "" || rule == derivesID {
			reply, err := handler(ctx, request)
			return reply, unrepeatable(err, key)
		}
		c := callOf(ctx)
		call := idempotency.Call{
			APIKey: bearerKey(header(ctx, "authorization")), TenantID: c.by.TenantID, Method: method,
			IdempotencyKey: key, Request: request.(proto.Message), Timeout: cmp.Or(c.cost.time, LongCallTime),
		}
		return idempotency.Do(ctx, s.config.Store, call, func(ctx context.Context) (proto.Message, error) {
			reply, err := handler(ctx, request)
			if err != nil {
				return nil, err
			}
			return reply.(proto.Message), nil
		})
	}
}

// IdempotencyMetadata is the metadata key that carries REST's Idempotency-Key header. It is
// binary metadata, because an idempotency key may hold any text.
const IdempotencyMetadata = "idempotency-key-bin"

// asciiIdempotencyMetadata is for a gRPC client whose keys are printable ASCII.
const asciiIdempotencyMetadata = "idempotency-key"

// takeIdempotencyKey returns the key that a call gives in its request or in its metadata, or "". If the request
// has a field for the key, it sets that field.
func takeIdempotencyKey(ctx context.Context, request proto.Message) (string, error) {
	keyed, hasField := request.(keyedRequest)
	key := ""
	if hasField {
		key = keyed.GetIdempotencyKey()
	}
	for _, name := range []string{IdempotencyMetadata, asciiIdempotencyMetadata} {
		switch given := header(ctx, name); {
		case !utf8.ValidString(given):
			return "", fault.Field(name, "must be UTF-8")
		case given != "" && key != "" && given != key:
			return "", fault.Field("idempotency_key", "differs from the Idempotency-Key header; give only one")
		case given != "":
			key = given
		}
	}
	if hasField {
		setString(keyed, "idempotency_key", key)
	}
	return key, engine.CheckIdempotencyKey(key)
}
