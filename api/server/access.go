package server

import (
	"context"

	"github.com/yakgate/yakgate/internal/access"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

type accessService struct {
	apiv1.UnimplementedAccessServiceServer
	access  *access.Service
	revoker access.Revoker
}

func (s accessService) CreateTenant(ctx context.Context, req *apiv1.CreateTenantRequest) (*apiv1.Tenant, error) {
	return s.access.CreateTenant(ctx, caller(ctx), req)
}

func (s accessService) ListTenants(ctx context.Context, req *apiv1.ListTenantsRequest) (*apiv1.ListTenantsResponse, error) {
	return s.access.ListTenants(ctx, caller(ctx), req)
}

func (s accessService) UpdateTenant(ctx context.Context, req *apiv1.UpdateTenantRequest) (*apiv1.Tenant, error) {
	return s.access.UpdateTenant(ctx, caller(ctx), req)
}

func (s accessService) CreateKey(ctx context.Context, req *apiv1.CreateKeyRequest) (*apiv1.CreateKeyResponse, error) {
	return s.access.CreateKey(ctx, caller(ctx), req)
}

func (s accessService) ListKeys(ctx context.Context, req *apiv1.ListKeysRequest) (*apiv1.ListKeysResponse, error) {
	return s.access.ListKeys(ctx, caller(ctx), req)
}

func (s accessService) RevokeKey(ctx context.Context, req *apiv1.RevokeKeyRequest) (*apiv1.Key, error) {
	if req.GetDescendants() {
		return s.revoker.Revoke(ctx, caller(ctx), req)
	}
	return s.access.RevokeKey(ctx, caller(ctx), req)
}

func (s accessService) WhoAmI(ctx context.Context, req *apiv1.WhoAmIRequest) (*apiv1.WhoAmIResponse, error) {
	me, err := s.access.WhoAmI(ctx, caller(ctx), req)
	if err != nil {
		return nil, err
	}
	me.IdempotentCreates = true
	return me, nil
}
