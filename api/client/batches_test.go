package client_test

import (
	"context"
	"crypto/ed25519"
	"strings"
	"testing"

	"github.com/google/uuid"
	"google.golang.org/grpc"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// previewer previews a fixed number of targets.
type previewer struct {
	apiv1.BatchServiceClient
	targets int
}

func (p previewer) PreviewBatch(
	context.Context, *apiv1.PreviewBatchRequest, ...grpc.CallOption,
) (*apiv1.PreviewBatchResponse, error) {
	preview := &apiv1.PreviewBatchResponse{TenantId: uuid.NewString()}
	for range p.targets {
		preview.Targets = append(preview.Targets, &apiv1.PreviewTarget{ServerId: uuid.NewString()})
	}
	return preview, nil
}

func TestSigningABatchStopsWhenItsOrdersNoLongerFitInARequest(t *testing.T) {
	key := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	req := &apiv1.CreateBatchRequest{
		All: true, Type: "SHELL", ArgsJson: `{"command":"` + strings.Repeat("x", 50_000) + `"}`,
	}
	c := &client.Client{Batches: previewer{targets: 80}}
	expect.Must(c.SignBatch(t.Context(), key, req))
	c.Batches = previewer{targets: 90}
	expect.Fault(t, expect.Err(c.SignBatch(t.Context(), key, req)), fault.InvalidArgs, "4 MiB has room for only")
}
