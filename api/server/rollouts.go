package server

import (
	"context"

	"github.com/yakgate/yakgate/internal/rollout"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

type rolloutService struct {
	apiv1.UnimplementedRolloutServiceServer
	rollouts *rollout.Service
}

func (s rolloutService) ApplyConfig(ctx context.Context, req *apiv1.ApplyConfigRequest) (*apiv1.Rollout, error) {
	return s.rollouts.ApplyConfig(ctx, caller(ctx), req)
}

func (s rolloutService) GetConfig(ctx context.Context, req *apiv1.GetConfigRequest) (*apiv1.GetConfigResponse, error) {
	return s.rollouts.GetConfig(ctx, caller(ctx), req)
}

func (s rolloutService) ListConfigs(ctx context.Context, req *apiv1.ListConfigsRequest) (*apiv1.ListConfigsResponse, error) {
	return s.rollouts.ListConfigs(ctx, caller(ctx), req)
}

func (s rolloutService) DiffConfig(ctx context.Context, req *apiv1.DiffConfigRequest) (*apiv1.DiffConfigResponse, error) {
	return s.rollouts.DiffConfig(ctx, caller(ctx), req)
}

func (s rolloutService) ListDrift(ctx context.Context, req *apiv1.ListDriftRequest) (*apiv1.ListDriftResponse, error) {
	return s.rollouts.ListDrift(ctx, caller(ctx), req)
}

func (s rolloutService) GetEffectiveConfig(ctx context.Context, req *apiv1.GetEffectiveConfigRequest) (*apiv1.GetEffectiveConfigResponse, error) {
	return s.rollouts.GetEffectiveConfig(ctx, caller(ctx), req)
}

func (s rolloutService) RollBackConfig(ctx context.Context, req *apiv1.RollBackConfigRequest) (*apiv1.Rollout, error) {
	return s.rollouts.RollBackConfig(ctx, caller(ctx), req)
}

func (s rolloutService) DeleteConfig(ctx context.Context, req *apiv1.DeleteConfigRequest) (*apiv1.Rollout, error) {
	return s.rollouts.DeleteConfig(ctx, caller(ctx), req)
}

func (s rolloutService) UploadPackage(ctx context.Context, req *apiv1.UploadPackageRequest) (*apiv1.UploadPackageResponse, error) {
	return s.rollouts.UploadPackage(ctx, caller(ctx), req)
}

func (s rolloutService) AddPackage(ctx context.Context, req *apiv1.AddPackageRequest) (*apiv1.Item, error) {
	return s.rollouts.AddPackage(ctx, caller(ctx), req)
}

func (s rolloutService) ListPackages(ctx context.Context, req *apiv1.ListPackagesRequest) (*apiv1.ListPackagesResponse, error) {
	return s.rollouts.ListPackages(ctx, caller(ctx), req)
}

func (s rolloutService) AssignPackage(ctx context.Context, req *apiv1.AssignPackageRequest) (*apiv1.Rollout, error) {
	return s.rollouts.AssignPackage(ctx, caller(ctx), req)
}

func (s rolloutService) DeletePackage(ctx context.Context, req *apiv1.DeletePackageRequest) (*apiv1.Rollout, error) {
	return s.rollouts.DeletePackage(ctx, caller(ctx), req)
}

func (s rolloutService) DeletePackageVersion(ctx context.Context, req *apiv1.DeletePackageVersionRequest) (*apiv1.Item, error) {
	return s.rollouts.DeletePackageVersion(ctx, caller(ctx), req)
}

func (s rolloutService) GetRollout(ctx context.Context, req *apiv1.GetRolloutRequest) (*apiv1.Rollout, error) {
	return s.rollouts.GetRollout(ctx, caller(ctx), req)
}

func (s rolloutService) ListRollouts(ctx context.Context, req *apiv1.ListRolloutsRequest) (*apiv1.ListRolloutsResponse, error) {
	return s.rollouts.ListRollouts(ctx, caller(ctx), req)
}

func (s rolloutService) ListRolloutTargets(ctx context.Context, req *apiv1.ListRolloutTargetsRequest) (*apiv1.ListRolloutTargetsResponse, error) {
	return s.rollouts.ListRolloutTargets(ctx, caller(ctx), req)
}

func (s rolloutService) PauseRollout(ctx context.Context, req *apiv1.PauseRolloutRequest) (*apiv1.Rollout, error) {
	return s.rollouts.PauseRollout(ctx, caller(ctx), req)
}

func (s rolloutService) ResumeRollout(ctx context.Context, req *apiv1.ResumeRolloutRequest) (*apiv1.Rollout, error) {
	return s.rollouts.ResumeRollout(ctx, caller(ctx), req)
}

func (s rolloutService) AbortRollout(ctx context.Context, req *apiv1.AbortRolloutRequest) (*apiv1.Rollout, error) {
	return s.rollouts.AbortRollout(ctx, caller(ctx), req)
}
