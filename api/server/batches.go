package server

import (
	"context"

	"github.com/yakgate/yakgate/jobs/batch"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

type batchService struct {
	apiv1.UnimplementedBatchServiceServer
	batches *batch.Service
}

func (s batchService) CreateBatch(ctx context.Context, req *apiv1.CreateBatchRequest) (*apiv1.Batch, error) {
	return s.batches.CreateBatch(ctx, caller(ctx), req)
}

func (s batchService) PreviewBatch(ctx context.Context, req *apiv1.PreviewBatchRequest) (*apiv1.PreviewBatchResponse, error) {
	if _, err := takeIdempotencyKey(ctx, req.GetBatch()); err != nil {
		return nil, err
	}
	return s.batches.PreviewBatch(ctx, caller(ctx), req)
}

func (s batchService) PreviewRetry(ctx context.Context, req *apiv1.PreviewRetryRequest) (*apiv1.PreviewRetryResponse, error) {
	return s.batches.PreviewRetry(ctx, caller(ctx), req)
}

func (s batchService) GetBatch(ctx context.Context, req *apiv1.GetBatchRequest) (*apiv1.Batch, error) {
	return s.batches.GetBatch(ctx, caller(ctx), req)
}

func (s batchService) ListBatches(ctx context.Context, req *apiv1.ListBatchesRequest) (*apiv1.ListBatchesResponse, error) {
	return s.batches.ListBatches(ctx, caller(ctx), req)
}

func (s batchService) ListBatchTargets(ctx context.Context, req *apiv1.ListBatchTargetsRequest) (*apiv1.ListBatchTargetsResponse, error) {
	return s.batches.ListBatchTargets(ctx, caller(ctx), req)
}

func (s batchService) WatchBatch(req *apiv1.WatchBatchRequest, stream apiv1.BatchService_WatchBatchServer) error {
	return s.batches.WatchBatch(stream.Context(), caller(stream.Context()), req, stream.Send)
}

func (s batchService) PauseBatch(ctx context.Context, req *apiv1.PauseBatchRequest) (*apiv1.Batch, error) {
	return s.batches.PauseBatch(ctx, caller(ctx), req)
}

func (s batchService) ResumeBatch(ctx context.Context, req *apiv1.ResumeBatchRequest) (*apiv1.Batch, error) {
	return s.batches.ResumeBatch(ctx, caller(ctx), req)
}

func (s batchService) CancelBatch(ctx context.Context, req *apiv1.CancelBatchRequest) (*apiv1.Batch, error) {
	return s.batches.CancelBatch(ctx, caller(ctx), req)
}

func (s batchService) RetryBatch(ctx context.Context, req *apiv1.RetryBatchRequest) (*apiv1.Batch, error) {
	return s.batches.RetryBatch(ctx, caller(ctx), req)
}
