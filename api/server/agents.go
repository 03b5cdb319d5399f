package server

import (
	"context"

	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/fleet/summary"
	"github.com/yakgate/yakgate/jobs/engine"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

type fleetService struct {
	apiv1.UnimplementedFleetServiceServer
	fleet     *fleet.Directory
	summaries *summary.Cache
	jobs      *engine.Service
}

func (s fleetService) ListAgents(ctx context.Context, req *apiv1.ListAgentsRequest) (*apiv1.ListAgentsResponse, error) {
	return s.fleet.List(ctx, fleetCaller(ctx), req)
}

func (s fleetService) GetAgent(ctx context.Context, req *apiv1.GetAgentRequest) (*apiv1.Agent, error) {
	if req.GetIncludeDecommissioned() {
		return s.fleet.GetEvenDecommissioned(ctx, fleetCaller(ctx), req.GetName())
	}
	return s.fleet.Get(ctx, fleetCaller(ctx), req.GetName())
}

func (s fleetService) GetAgentLoad(ctx context.Context, req *apiv1.GetAgentLoadRequest) (*apiv1.GetAgentLoadResponse, error) {
	return s.fleet.Load(ctx, fleetCaller(ctx), req.GetName())
}

func (s fleetService) SummarizeFleet(ctx context.Context, req *apiv1.SummarizeFleetRequest) (*apiv1.FleetSummary, error) {
	p := caller(ctx)
	return s.summaries.Summarize(ctx, p.TenantID, p.Selector, req)
}

func (s fleetService) WatchStatus(req *apiv1.WatchStatusRequest, stream apiv1.FleetService_WatchStatusServer) error {
	return s.fleet.WatchStatus(stream.Context(), fleetCaller(stream.Context()), req.GetName(), stream.Send)
}

func (s fleetService) LabelAgent(ctx context.Context, req *apiv1.LabelAgentRequest) (*apiv1.Agent, error) {
	return s.fleet.Label(ctx, fleetCaller(ctx), req)
}

func (s fleetService) RenameAgent(ctx context.Context, req *apiv1.RenameAgentRequest) (*apiv1.Agent, error) {
	return s.fleet.Rename(ctx, fleetCaller(ctx), req)
}

func (s fleetService) ListProblems(ctx context.Context, req *apiv1.ListProblemsRequest) (*apiv1.ListProblemsResponse, error) {
	return s.fleet.ListProblems(ctx, fleetCaller(ctx), req)
}

func (s fleetService) DismissProblem(ctx context.Context, req *apiv1.DismissProblemRequest) (*apiv1.Agent, error) {
	return s.fleet.DismissProblem(ctx, fleetCaller(ctx), req)
}

func (s fleetService) RevokeAgent(ctx context.Context, req *apiv1.RevokeAgentRequest) (*apiv1.Agent, error) {
	agent, err := s.fleet.Revoke(ctx, fleetCaller(ctx), req)
	return s.reconcileJobs(ctx, agent, err)
}

func (s fleetService) ReleaseAgent(ctx context.Context, req *apiv1.ReleaseAgentRequest) (*apiv1.Agent, error) {
	return s.fleet.Release(ctx, fleetCaller(ctx), req.GetName())
}

func (s fleetService) ApproveAgent(ctx context.Context, req *apiv1.ApproveAgentRequest) (*apiv1.Agent, error) {
	return s.fleet.Approve(ctx, fleetCaller(ctx), req.GetName())
}

func (s fleetService) DecommissionAgent(ctx context.Context, req *apiv1.DecommissionAgentRequest) (*apiv1.Agent, error) {
	agent, err := s.fleet.Decommission(ctx, fleetCaller(ctx), req.GetName())
	return s.reconcileJobs(ctx, agent, err)
}

func (s fleetService) ListCommands(ctx context.Context, req *apiv1.ListCommandsRequest) (*apiv1.ListCommandsResponse, error) {
	return s.fleet.Commands(ctx, fleetCaller(ctx), req)
}

// reconcileJobs updates the jobs of a revoked or decommissioned agent before the call returns.
// If that fails, the call still succeeds, and the engine's sweep updates the jobs later.
func (s fleetService) reconcileJobs(ctx context.Context, agent *apiv1.Agent, err error) (*apiv1.Agent, error) {
	if err != nil {
		return nil, err
	}
	_ = s.jobs.ReconcileAgent(ctx, fleet.Server{TenantID: agent.GetTenantId(), ID: agent.GetServerId()})
	return agent, nil
}

func fleetCaller(ctx context.Context) fleet.Caller { return engine.Caller(caller(ctx)) }
