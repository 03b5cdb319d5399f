package rollout

import (
	"bytes"
	"context"
	"encoding/hex"
	"io"
	"strings"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/remedy"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/rollout/blob"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// UploadPackage stores the next piece of a package's content.
func (s *Service) UploadPackage(
	ctx context.Context, p access.Principal, req *apiv1.UploadPackageRequest,
) (*apiv1.UploadPackageResponse, error) {
	if err := p.MayOrder(packages.command()); err != nil {
		return nil, err
	}
	content, err := blob.Parse(p.TenantID, req.GetSha256())
	if err != nil {
		return nil, err
	}
	received, err := blob.Append(ctx, s.Store, content, req.GetSize(), req.GetOffset(), req.GetData())
	return &apiv1.UploadPackageResponse{Received: received}, err
}

// OpenPackage returns a reader of a tenant's package, which works until ctx ends.
func (s *Service) OpenPackage(ctx context.Context, tenantID string, sha256 []byte) (io.ReadSeeker, error) {
	content, err := blob.Parse(tenantID, hex.EncodeToString(sha256))
	if err != nil {
		return nil, err
	}
	return blob.Open(ctx, s.Store, content)
}

// AddPackage makes uploaded content a version of a package.
func (s *Service) AddPackage(
	ctx context.Context, p access.Principal, req *apiv1.AddPackageRequest,
) (*apiv1.Item, error) {
	content, err := blob.Parse(p.TenantID, req.GetSha256())
	if err != nil {
		return nil, err
	}
	if err := checkName("version", req.GetVersion()); err != nil {
		return nil, err
	}
	if len(req.GetSignature()) > wirelimit.PackageSignatureBytes {
		return nil, fault.Field("signature",
			"has %d bytes, and the limit is %d", len(req.GetSignature()), wirelimit.PackageSignatureBytes)
	}
	e, err := s.change(ctx, p, packages, req.GetName(), true, func(e *edit) error {
		kind := req.GetKind()
		if kind == "" && e.item.GetKind() == "" && strings.EqualFold(req.GetName(), string(YakAgent)) {
			kind = string(YakAgent)
		}
		if err := e.setKindAndPath(kind, req.GetPath()); err != nil {
			return err
		}
		if v, err := findVersion(e.item, req.GetVersion()); err == nil {
			if v.GetDigest() == content.String() && bytes.Equal(v.GetSignature(), req.GetSignature()) {
				return nil
			}
			return fault.New(fault.Conflict,
				"%s %s has other content or another signature, and a version never changes; give this one a new version",
				e.item.GetName(), v.GetVersion())
		}
		if len(e.item.GetVersions()) >= ItemVersions {
			return remedy.PackagesFull.Of(fault.New(fault.LimitExceeded, "a package may have %d versions", ItemVersions))
		}
		size, err := blob.Use(ctx, e.tx, content)
		e.addVersion(&apiv1.ItemVersion{Version: req.GetVersion(), Digest: content.String(), Size: size, Signature: req.GetSignature()})
		return err
	})
	if err != nil {
		return nil, err
	}
	return e.item, nil
}

// AssignPackage starts the roll-out of a version.
func (s *Service) AssignPackage(
	ctx context.Context, p access.Principal, req *apiv1.AssignPackageRequest,
) (*apiv1.Rollout, error) {
	return s.launch(ctx, p, packages, req.GetName(), false, func(e *edit) error {
		return e.assign(req.GetVersion(), placement{req.GetSelector(), req.GetAll(), req.GetAgain(), req.Priority}, req.GetPlan())
	})
}

// DeletePackage removes a package from its agents, and then deletes it.
func (s *Service) DeletePackage(
	ctx context.Context, p access.Principal, req *apiv1.DeletePackageRequest,
) (*apiv1.Rollout, error) {
	return s.launch(ctx, p, packages, req.GetName(), false, func(e *edit) error { return e.begin(nil, req.GetPlan()) })
}

// DeletePackageVersion deletes a version that is not assigned.
func (s *Service) DeletePackageVersion(
	ctx context.Context, p access.Principal, req *apiv1.DeletePackageVersionRequest,
) (*apiv1.Item, error) {
	if err := checkName("version", req.GetVersion()); err != nil {
		return nil, err
	}
	e, err := s.change(ctx, p, packages, req.GetName(), false, func(e *edit) error {
		v, err := findVersion(e.item, req.GetVersion())
		if err != nil {
			return err
		}
		if e.assigned(v) {
			return fault.New(fault.WrongState,
				"%s %s is assigned; assign another version first, or delete the whole package",
				e.item.GetName(), v.GetVersion())
		}
		return e.dropVersion(ctx, v)
	})
	if err != nil {
		return nil, err
	}
	return e.item, nil
}

// dropContent frees a version's text or blob.
func (e *edit) dropContent(ctx context.Context, v *apiv1.ItemVersion) error {
	if e.class == configs {
		e.tx.Delete(e.bodyKey(v.GetVersion()))
		return nil
	}
	content, err := blob.Parse(e.tenant, v.GetDigest())
	if err != nil {
		return err
	}
	return blob.Release(ctx, e.tx, content)
}
