package client

import (
	"context"
	"crypto"
	"fmt"
	"iter"
	"time"

	"github.com/google/uuid"
	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// StartBatch calls CreateBatch. Like [Client.Enqueue], it adds a random idempotency key if the request has none,
// and it signs the orders if the client has an order key.
func (c *Client) StartBatch(ctx context.Context, req *apiv1.CreateBatchRequest) (*apiv1.Batch, error) {
	req = copyBatchWithKey(req)
	if c.orderKey != nil && len(req.GetOrders()) == 0 {
		signed, err := c.SignBatch(ctx, c.orderKey, req)
		if err != nil {
			return nil, err
		}
		req = signed
	}
	return c.Batches.CreateBatch(ctx, req)
}

func copyBatchWithKey(req *apiv1.CreateBatchRequest) *apiv1.CreateBatchRequest {
	req = clone(req)
	if req.GetIdempotencyKey() == "" {
		req.IdempotencyKey = uuid.NewString()
	}
	return req
}

// SignBatch returns a copy of a request with a signed order for each target that the gateway previews. Each order
// is valid for a day. To choose the servers without trusting the gateway, call [SignRequest] for each of them
// yourself. SignBatch fails if the orders do not fit in one request.
func (c *Client) SignBatch(ctx context.Context, key crypto.Signer, req *apiv1.CreateBatchRequest) (*apiv1.CreateBatchRequest, error) {
	req = copyBatchWithKey(req)
	req.Orders = nil
	preview, err := c.Batches.PreviewBatch(ctx, &apiv1.PreviewBatchRequest{Batch: req})
	if err != nil {
		return nil, err
	}
	one := &apiv1.EnqueueJobRequest{
		Type: req.GetType(), Args: req.GetArgs(), ArgsJson: req.GetArgsJson(), TimeoutSec: req.GetTimeoutSec(),
		RequiredCapabilities: req.GetRequiredCapabilities(), Lane: req.GetLane(),
		// The key is derived from the batch's, so that signing the same batch again orders the same jobs.
		IdempotencyKey: "batch-" + uuid.NewSHA1(uuid.Nil, []byte(req.GetIdempotencyKey())).String(),
	}
	size := proto.Size(req)
	for i, target := range preview.GetTargets() {
		spec, err := c.Spec(ctx, target.GetServerId(), req.GetType())
		if err != nil {
			return nil, fault.From(fmt.Errorf("%s: %w", target.GetName(), err))
		}
		signed, err := SignRequest(key, preview.GetTenantId(), target.GetServerId(), spec, one, time.Now())
		if err != nil {
			return nil, err
		}
		req.Orders = append(req.Orders, &apiv1.BatchOrder{Order: signed.GetOrder(), OrderSalt: signed.GetOrderSalt()})
		size += proto.Size(&apiv1.CreateBatchRequest{Orders: req.GetOrders()[i:]})
		if size > wirelimit.RequestBytes {
			return nil, fault.Field(targetsField(req),
				"matches %d agents, and a request of %d MiB has room for only %d of their signed orders; narrow it",
				len(preview.GetTargets()), wirelimit.RequestBytes>>20, i)
		}
	}
	return req, nil
}

// targetsField names the field that chooses a request's targets.
func targetsField(req *apiv1.CreateBatchRequest) string {
	if len(req.GetServers()) > 0 {
		return "servers"
	}
	return "selector"
}

// BatchEnded reports whether a batch has reached a final state. A state that only a newer gateway knows counts as
// final.
func BatchEnded(batch *apiv1.Batch) bool {
	return batch.GetState() >= apiv1.BatchState_BATCH_STATE_SUCCEEDED
}

// WatchBatch yields a batch as it changes, until it has ended. It resumes a broken stream.
func (c *Client) WatchBatch(ctx context.Context, id string) iter.Seq2[*apiv1.Batch, error] {
	return func(yield func(*apiv1.Batch, error) bool) {
		ended := false
		follow(ctx, c, yield, watch[apiv1.Batch]{
			open: func(ctx context.Context) (grpc.ServerStreamingClient[apiv1.Batch], error) {
				return c.Batches.WatchBatch(ctx, &apiv1.WatchBatchRequest{Id: id})
			},
			accept: func(batch *apiv1.Batch) bool {
				id = batch.GetId() // A prefix could match a newer batch too when the stream is resumed.
				ended = BatchEnded(batch)
				return true
			},
			done: func() bool { return ended },
		})
	}
}

// WholeBatch returns a batch with all its targets and jobs, however many pages they take.
func (c *Client) WholeBatch(ctx context.Context, id string) (*apiv1.Batch, error) {
	batch, err := c.Batches.GetBatch(ctx, &apiv1.GetBatchRequest{Id: id})
	if err != nil {
		return nil, err
	}
	for batch.GetNextPageToken() != "" {
		next := &apiv1.ListBatchTargetsRequest{Id: batch.GetId(), PageToken: batch.GetNextPageToken(), PageSize: paging.PageSize}
		page, err := c.Batches.ListBatchTargets(ctx, next)
		if err != nil {
			return nil, err
		}
		batch.Targets = append(batch.Targets, page.GetTargets()...)
		batch.Jobs = append(batch.Jobs, page.GetJobs()...)
		batch.NextPageToken = page.GetNextPageToken()
	}
	return batch, nil
}
