package server

import (
	"context"
	"time"

	"google.golang.org/grpc/metadata"

	"github.com/yakgate/yakgate/enrollment/issuer"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/jobs/engine"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// InstallLines makes the commands that install agents.
type InstallLines interface {
	Prepare(ctx context.Context, options *apiv1.InstallOptions, apiHost string, expires time.Time) (*apiv1.Install, error)
	WithToken(prepared *apiv1.Install, secret string) *apiv1.Install
}

type tokenService struct {
	apiv1.UnimplementedTokenServiceServer
	enrollment *issuer.Service
	install    InstallLines
	jobs       *engine.Service
}

func (s tokenService) CreateToken(ctx context.Context, req *apiv1.CreateTokenRequest) (*apiv1.CreateTokenResponse, error) {
	if !req.GetInstall() {
		return s.enrollment.CreateToken(ctx, caller(ctx), req)
	}
	// The token comes last, so that a command that cannot be made leaves no token behind.
	expires, err := issuer.CheckRequest(caller(ctx), req)
	if err != nil {
		return nil, err
	}
	prepared, err := s.install.Prepare(ctx, req.GetInstallOptions(), apiHost(ctx), expires)
	if err != nil {
		return nil, err
	}
	created, err := s.enrollment.CreateToken(ctx, caller(ctx), req)
	if err != nil {
		return nil, err
	}
	created.Install = s.install.WithToken(prepared, created.GetSecret())
	return created, nil
}

// apiHost returns the HOST:PORT by which the caller reached the API. REST and the console pass on their request's.
func apiHost(ctx context.Context) string {
	for _, key := range []string{"x-forwarded-host", ":authority"} {
		if values := metadata.ValueFromIncomingContext(ctx, key); len(values) > 0 {
			return values[0]
		}
	}
	return ""
}

func (s tokenService) ListTokens(ctx context.Context, req *apiv1.ListTokensRequest) (*apiv1.ListTokensResponse, error) {
	return s.enrollment.ListTokens(ctx, caller(ctx), req)
}

func (s tokenService) RevokeToken(ctx context.Context, req *apiv1.RevokeTokenRequest) (*apiv1.Token, error) {
	token, err := s.enrollment.RevokeToken(ctx, caller(ctx), req)
	if err == nil && token.GetServerId() != "" {
		// If this fails, the sweeper ends the jobs that wait for the server.
		_ = s.jobs.ReconcileExpected(store.WithReserve(ctx), fleet.Server{TenantID: token.GetTenantId(), ID: token.GetServerId()})
	}
	return token, err
}
