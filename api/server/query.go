package server

import (
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/remedy"
	"github.com/yakgate/yakgate/jobs/query"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

type queryService struct {
	apiv1.UnimplementedQueryServiceServer
	queries *query.Service
}

func (s queryService) Query(req *apiv1.QueryRequest, stream apiv1.QueryService_QueryServer) error {
	if _, err := takeIdempotencyKey(stream.Context(), req); err != nil {
		return err
	}
	return s.queries.Query(stream.Context(), caller(stream.Context()), req, func(part *apiv1.QueryResponse) error {
		if host := part.GetHost(); host.GetError() != nil {
			host.Error = fault.From(remedy.ForGRPC(fault.FromProto(host.GetError()))).Proto()
		}
		return stream.Send(part)
	})
}
