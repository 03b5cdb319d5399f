package server

import (
	"context"

	"github.com/yakgate/yakgate/internal/access"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// Webhooks manages a tenant's webhooks.
type Webhooks interface {
	CreateWebhook(context.Context, access.Principal, *apiv1.CreateWebhookRequest) (*apiv1.CreateWebhookResponse, error)
	ListWebhooks(context.Context, access.Principal, *apiv1.ListWebhooksRequest) (*apiv1.ListWebhooksResponse, error)
	DeleteWebhook(context.Context, access.Principal, *apiv1.DeleteWebhookRequest) (*apiv1.Webhook, error)
}

type webhookService struct {
	apiv1.UnimplementedWebhookServiceServer
	webhooks Webhooks
}

func (s webhookService) CreateWebhook(ctx context.Context, req *apiv1.CreateWebhookRequest) (*apiv1.CreateWebhookResponse, error) {
	return s.webhooks.CreateWebhook(ctx, caller(ctx), req)
}

func (s webhookService) ListWebhooks(ctx context.Context, req *apiv1.ListWebhooksRequest) (*apiv1.ListWebhooksResponse, error) {
	return s.webhooks.ListWebhooks(ctx, caller(ctx), req)
}

func (s webhookService) DeleteWebhook(ctx context.Context, req *apiv1.DeleteWebhookRequest) (*apiv1.Webhook, error) {
	return s.webhooks.DeleteWebhook(ctx, caller(ctx), req)
}
