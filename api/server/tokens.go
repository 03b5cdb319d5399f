package server

import (
	"context"

	"github.com/yakgate/yakgate/enrollment/issuer"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

type tokenService struct {
	apiv1.UnimplementedTokenServiceServer
	enrollment *issuer.Service
}

func (s tokenService) CreateToken(ctx context.Context, req *apiv1.CreateTokenRequest) (*apiv1.CreateTokenResponse, error) {
	return s.enrollment.CreateToken(ctx, caller(ctx), req)
}

func (s tokenService) ListTokens(ctx context.Context, req *apiv1.ListTokensRequest) (*apiv1.ListTokensResponse, error) {
	return s.enrollment.ListTokens(ctx, caller(ctx), req)
}

func (s tokenService) RevokeToken(ctx context.Context, req *apiv1.RevokeTokenRequest) (*apiv1.Token, error) {
	return s.enrollment.RevokeToken(ctx, caller(ctx), req)
}
