package rollout

import (
	"context"
	"strings"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/rollout/document"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// usedVersion returns the item's version that a roll-out used for an assignment. It returns nil if that version
// has been deleted, even if another has its name now.
func usedVersion(item *apiv1.Item, r *apiv1.Rollout, a *apiv1.Assignment, digest string) *apiv1.ItemVersion {
	v, err := findVersion(item, a.GetVersion())
	switch {
	case err != nil, digest != "" && digest != v.GetDigest():
		return nil
	// v0.1.0 stored no digest. An assigned version cannot be deleted while its roll-out is open.
	case digest == "" && !isOpen(r.GetState()) && v.GetCreatedAt().AsTime().After(r.GetFinishedAt().AsTime()):
		return nil
	}
	return v
}

// diffRollout compares the two versions of a roll-out. A side that has no version is an empty text.
func (s *Service) diffRollout(
	ctx context.Context, p access.Principal, req *apiv1.DiffConfigRequest,
) (*apiv1.DiffConfigResponse, error) {
	if req.GetFromVersion()+req.GetToVersion()+req.GetContent() != "" {
		return nil, fault.Field("rollout_id", "give a roll-out, or versions and a content, not both")
	}
	r, err := s.findRollout(ctx, p, req.GetRolloutId())
	switch {
	case err != nil:
		return nil, err
	case kinds[Kind(r.GetKind())].class != configs:
		return nil, fault.Field("rollout_id", "is a roll-out of the package %s, which has no text to compare", r.GetName())
	case req.GetName() != "" && !strings.EqualFold(req.GetName(), r.GetName()):
		return nil, fault.Field("rollout_id", "is a roll-out of %s; give that name", r.GetName())
	}
	item, err := s.item(ctx, p, configs, r.GetName())
	if fault.Is(err, fault.NotFound) {
		return &apiv1.DiffConfigResponse{Unavailable: r.GetName() + " has been deleted, and its texts with it"}, nil
	}
	if err != nil {
		return nil, err
	}
	labels, texts := [2]string{"nothing", "nothing"}, [2]string{}
	digests := [2]string{r.GetFromDigest(), r.GetToDigest()}
	for i, a := range []*apiv1.Assignment{r.GetFrom(), r.GetTo()} {
		if a == nil {
			continue
		}
		labels[i] = "version " + a.GetVersion()
		v := usedVersion(item, r, a, digests[i])
		if v == nil {
			return &apiv1.DiffConfigResponse{Unavailable: "the " + labels[i] + " that this roll-out used has been deleted"}, nil
		}
		if !p.MayReadOutputOf(v.GetCreatedBy()) {
			return nil, p.WithheldError("the text of " + labels[i])
		}
		text, err := s.body(ctx, ref{p.TenantID, configs, item.GetName()}, v)
		if err != nil {
			return nil, err
		}
		texts[i] = shownTo(p, string(text))
	}
	return &apiv1.DiffConfigResponse{Diff: document.Diff(labels[0], texts[0], labels[1], texts[1])}, nil
}
