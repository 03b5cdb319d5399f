package client

import (
	"context"

	"github.com/google/uuid"
	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// keyedRequest is a request that has a field for its idempotency key.
type keyedRequest interface {
	proto.Message
	GetIdempotencyKey() string
}

// keyCreate gives a random idempotency key to a request that makes a token, an API key, a tenant, a webhook, a
// package or a roll-out. That makes the call safe to retry.
//
// A v0.1.0 gateway ignores the key of such a request, so a retry could make a second one. That gateway gets
// no random key, and a caller's own key is refused.
func (c *Client) keyCreate(
	ctx context.Context, method string, req, reply any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker,
	options ...grpc.CallOption,
) error {
	create, ok := req.(keyedRequest)
	if !ok || concernsJobs(create) {
		return invoke(ctx, method, req, reply, conn, options...)
	}
	given := create.GetIdempotencyKey() != ""
	if !given && (c.retryFor == 0 || hasKeyInMetadata(ctx)) {
		return invoke(ctx, method, req, reply, conn, options...)
	}
	honoured, err := c.honoursKeys(ctx)
	switch {
	case err != nil:
		return err
	case given && !honoured:
		return fault.New(fault.UnsupportedVersion,
			"the gateway is too old to honour an idempotency key in this call; upgrade it, or leave the key out")
	case !given && honoured:
		keyed := proto.Clone(create).ProtoReflect()
		keyed.Set(keyed.Descriptor().Fields().ByName("idempotency_key"), protoreflect.ValueOfString(uuid.NewString()))
		return notRetryableIfUnknown(invoke(ctx, method, keyed.Interface(), reply, conn, options...))
	}
	return invoke(ctx, method, req, reply, conn, options...)
}

// notRetryableIfUnknown is for a request that got a random key. If it may have taken effect, repeating the caller's
// request is not safe, because the repeat would get another key.
func notRetryableIfUnknown(err error) error {
	if !fault.Is(err, fault.OutcomeUnknown) {
		return err
	}
	failure := fault.From(err)
	failure.Retryable = false
	return failure
}

// concernsJobs reports whether a request's key is that of a job or a batch, which every gateway knows.
func concernsJobs(req keyedRequest) bool {
	switch req.(type) {
	case *apiv1.EnqueueJobRequest, *apiv1.ListJobsRequest, *apiv1.CreateBatchRequest, *apiv1.RetryBatchRequest:
		return true
	}
	return false
}

func hasKeyInMetadata(ctx context.Context) bool {
	md, _ := metadata.FromOutgoingContext(ctx)
	return len(md.Get("idempotency-key"))+len(md.Get("idempotency-key-bin")) > 0
}

// honoursKeys asks the gateway whether it honours the key of every create. It remembers a yes, because a gateway
// is never downgraded. If the gateway cannot be asked, the call itself would fail in the same way.
func (c *Client) honoursKeys(ctx context.Context) (bool, error) {
	if c.keysHonoured.Load() {
		return true, nil
	}
	me, err := c.Access.WhoAmI(ctx, new(apiv1.WhoAmIRequest))
	if err != nil && !fault.Is(err, fault.UnsupportedVersion) {
		return false, err
	}
	c.keysHonoured.Store(me.GetIdempotentCreates())
	return me.GetIdempotentCreates(), nil
}
