package client

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"io"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// Upload sends a package's content in pieces, and returns its SHA-256 for
// AddPackage. It sends only what the gateway lacks, so calling it again resumes.
func (c *Client) Upload(ctx context.Context, content io.ReaderAt, size int64) ([]byte, error) {
	hash := sha256.New()
	if _, err := io.Copy(hash, io.NewSectionReader(content, 0, size)); err != nil {
		return nil, fault.New(fault.InvalidArgs, "reading the package: %w", err)
	}
	req := &apiv1.UploadPackageRequest{Sha256: hex.EncodeToString(hash.Sum(nil)), Size: size}
	piece := make([]byte, min(size, wirelimit.UploadBytes/2))
	for {
		reply, err := c.Rollouts.UploadPackage(ctx, req)
		if err != nil {
			return nil, err
		}
		req.Offset = reply.GetReceived()
		if req.GetOffset() >= size {
			return hash.Sum(nil), nil
		}
		req.Data = piece[:min(int64(len(piece)), size-req.GetOffset())]
		if n, err := content.ReadAt(req.GetData(), req.GetOffset()); n < len(req.GetData()) {
			return nil, fault.New(fault.InvalidArgs, "reading the package: %w", err)
		}
	}
}
