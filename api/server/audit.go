package server

import (
	"context"
	"io"

	"github.com/yakgate/yakgate/internal/audit/seal"
	"github.com/yakgate/yakgate/jobs/engine"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

type auditService struct {
	apiv1.UnimplementedAuditServiceServer
	sealer *seal.Sealer
	jobs   *engine.Reader
}

func (s auditService) ExportAudit(_ *apiv1.ExportAuditRequest, stream apiv1.AuditService_ExportAuditServer) error {
	return inChunks(
		func(w io.Writer) error { return s.sealer.Export(stream.Context(), w) },
		func(data []byte) error { return stream.Send(&apiv1.ExportAuditResponse{Data: data}) },
	)
}

func (s auditService) GetReceipt(ctx context.Context, req *apiv1.GetReceiptRequest) (*apiv1.GetReceiptResponse, error) {
	record, err := s.jobs.RecordForReceipt(ctx, caller(ctx), req.GetId())
	if err != nil {
		return nil, err
	}
	receipt, err := s.sealer.Receipt(ctx, record)
	return &apiv1.GetReceiptResponse{Receipt: receipt}, err
}

func (s auditService) GetAuditStatus(ctx context.Context, _ *apiv1.GetAuditStatusRequest) (*apiv1.AuditStatus, error) {
	return s.sealer.Status(ctx)
}
