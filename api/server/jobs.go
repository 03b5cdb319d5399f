package server

import (
	"context"

	"github.com/yakgate/yakgate/jobs/attention"
	"github.com/yakgate/yakgate/jobs/engine"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

type jobService struct {
	apiv1.UnimplementedJobServiceServer
	jobs *engine.Service
}

func (s jobService) EnqueueJob(ctx context.Context, req *apiv1.EnqueueJobRequest) (*apiv1.Job, error) {
	return s.jobs.EnqueueAndWait(ctx, caller(ctx), req, callOf(ctx).ticket.releaseSlot)
}

func (s jobService) PreviewJob(ctx context.Context, req *apiv1.PreviewJobRequest) (*apiv1.PreviewJobResponse, error) {
	if _, err := takeIdempotencyKey(ctx, req.GetJob()); err != nil {
		return nil, err
	}
	return s.jobs.Preview(ctx, caller(ctx), req.GetJob())
}

func (s jobService) GetJob(ctx context.Context, req *apiv1.GetJobRequest) (*apiv1.Job, error) {
	return s.jobs.Get(ctx, caller(ctx), req.GetId())
}

func (s jobService) WaitJob(ctx context.Context, req *apiv1.WaitJobRequest) (*apiv1.Job, error) {
	return s.jobs.Wait(ctx, caller(ctx), req)
}

func (s jobService) ListJobs(ctx context.Context, req *apiv1.ListJobsRequest) (*apiv1.ListJobsResponse, error) {
	return attention.ListJobs(ctx, s.jobs.Reader, caller(ctx), req)
}

func (s jobService) WatchJob(req *apiv1.WatchJobRequest, stream apiv1.JobService_WatchJobServer) error {
	return s.jobs.Watch(stream.Context(), caller(stream.Context()), req, stream.Send)
}

func (s jobService) GetJobOutput(ctx context.Context, req *apiv1.GetJobOutputRequest) (*apiv1.GetJobOutputResponse, error) {
	return s.jobs.Output(ctx, caller(ctx), req)
}

func (s jobService) CancelJob(ctx context.Context, req *apiv1.CancelJobRequest) (*apiv1.Job, error) {
	return s.jobs.Cancel(ctx, caller(ctx), req)
}

func (s jobService) ResolveJob(ctx context.Context, req *apiv1.ResolveJobRequest) (*apiv1.Job, error) {
	return s.jobs.Resolve(ctx, caller(ctx), req)
}

func (s jobService) ReleaseJob(ctx context.Context, req *apiv1.ReleaseJobRequest) (*apiv1.Job, error) {
	return s.jobs.Release(ctx, caller(ctx), req)
}

func (s jobService) ExplainJob(ctx context.Context, req *apiv1.ExplainJobRequest) (*apiv1.ExplainJobResponse, error) {
	return s.jobs.Explain(ctx, caller(ctx), req.GetId())
}
