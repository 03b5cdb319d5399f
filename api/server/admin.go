package server

import (
	"bufio"
	"context"
	"io"
	"slices"
	"strconv"

	"github.com/yakgate/yakgate/enrollment/rotation"
	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/cluster"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

type adminService struct {
	apiv1.UnimplementedAdminServiceServer
	cluster *cluster.Cluster
	rotator *rotation.Rotator
	backup  func(context.Context, access.Principal, io.Writer) error
	check   func(context.Context, func(*apiv1.CheckStoreResponse) error) error
}

func (s adminService) ListGateways(_ context.Context, req *apiv1.ListGatewaysRequest) (*apiv1.ListGatewaysResponse, error) {
	gateways := s.cluster.Gateways()
	first := 0
	if token := req.GetPageToken(); token != "" {
		var err error
		first, err = strconv.Atoi(token)
		if err != nil || first < 0 {
			return nil, fault.Field("page_token", "is not one that this gateway gave; pass next_page_token unchanged")
		}
	}
	page := new(apiv1.ListGatewaysResponse)
	for i, g := range gateways[min(first, len(gateways)):] {
		if i == paging.Size(req.GetPageSize()) {
			page.NextPageToken = strconv.Itoa(first + i)
			break
		}
		page.Gateways = append(page.Gateways, &apiv1.Gateway{
			Id: g.GetId(), Version: g.GetVersion(), StartedAt: g.GetStartedAt(), Connections: g.GetConnections(),
			Draining: g.GetDraining(), CredentialsGeneration: g.GetCredentialsGeneration(),
		})
	}
	return page, nil
}

func (s adminService) Rotate(ctx context.Context, _ *apiv1.RotateRequest) (*apiv1.RotateResponse, error) {
	return s.rotator.Advance(ctx, caller(ctx))
}

func (s adminService) Backup(_ *apiv1.BackupRequest, stream apiv1.AdminService_BackupServer) error {
	return inChunks(
		func(w io.Writer) error { return s.backup(stream.Context(), caller(stream.Context()), w) },
		func(data []byte) error { return stream.Send(&apiv1.BackupResponse{Data: data}) },
	)
}

func (s adminService) CheckStore(_ *apiv1.CheckStoreRequest, stream apiv1.AdminService_CheckStoreServer) error {
	return s.check(stream.Context(), stream.Send)
}

const chunkBytes = 256 << 10

// inChunks sends a file as messages that are small enough for any gRPC client.
func inChunks(write func(io.Writer) error, send chunkWriter) error {
	w := bufio.NewWriterSize(send, chunkBytes)
	if err := write(w); err != nil {
		return err
	}
	return w.Flush()
}

type chunkWriter func([]byte) error

func (send chunkWriter) Write(data []byte) (int, error) {
	for chunk := range slices.Chunk(data, chunkBytes) {
		if err := send(slices.Clone(chunk)); err != nil {
			return 0, err
		}
	}
	return len(data), nil
}
