package server

import (
	"context"

	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

func (s accessService) IssueKeyCertificate(
	ctx context.Context, req *apiv1.IssueKeyCertificateRequest,
) (*apiv1.KeyCertificate, error) {
	return s.access.IssueKeyCertificate(ctx, caller(ctx), req)
}
