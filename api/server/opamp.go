package server

import (
	"context"

	"github.com/yakgate/yakgate/internal/access"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// OpAMP manages what is specific to OpAMP agents: their certificates and connection settings.
type OpAMP interface {
	Agent(ctx context.Context, p access.Principal, name string) (*apiv1.OpampAgent, error)
	Rotate(ctx context.Context, p access.Principal, name string) (*apiv1.OpampAgent, error)
	SetConnectionSettings(context.Context, access.Principal, *apiv1.SetConnectionSettingsRequest) (*apiv1.ConnectionSettings, error)
	ListConnectionSettings(context.Context, access.Principal) (*apiv1.ListConnectionSettingsResponse, error)
	DeleteConnectionSettings(context.Context, access.Principal, *apiv1.DeleteConnectionSettingsRequest) (*apiv1.ConnectionSettings, error)
}

type opampService struct {
	apiv1.UnimplementedOpampServiceServer
	opamp OpAMP
}

func (s opampService) GetOpampAgent(ctx context.Context, req *apiv1.GetOpampAgentRequest) (*apiv1.OpampAgent, error) {
	return s.opamp.Agent(ctx, caller(ctx), req.GetName())
}

func (s opampService) RotateOpampCertificate(ctx context.Context, req *apiv1.RotateOpampCertificateRequest) (*apiv1.OpampAgent, error) {
	return s.opamp.Rotate(ctx, caller(ctx), req.GetName())
}

func (s opampService) SetConnectionSettings(ctx context.Context, req *apiv1.SetConnectionSettingsRequest) (*apiv1.ConnectionSettings, error) {
	return s.opamp.SetConnectionSettings(ctx, caller(ctx), req)
}

func (s opampService) ListConnectionSettings(ctx context.Context, _ *apiv1.ListConnectionSettingsRequest) (*apiv1.ListConnectionSettingsResponse, error) {
	return s.opamp.ListConnectionSettings(ctx, caller(ctx))
}

func (s opampService) DeleteConnectionSettings(ctx context.Context, req *apiv1.DeleteConnectionSettingsRequest) (*apiv1.ConnectionSettings, error) {
	return s.opamp.DeleteConnectionSettings(ctx, caller(ctx), req)
}
