package rollout

import (
	"cmp"
	"context"
	"strconv"

	"github.com/google/uuid"
	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/idprefix"
	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/base/remedy"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// scoped is a record with a scope, which says which keys may see it.
type scoped[T any] interface {
	*T
	proto.Message
	GetScope() string
}

// list reads one page of records, and leaves out those that the caller may not see.
func list[T any, P scoped[T]](
	ctx context.Context, s *Service, p access.Principal, r store.Range, pageSize int32, pageToken string,
) (page []P, next string, err error) {
	records, next, err := store.Page(ctx, s.Store, store.PartitionOf(p.TenantID), r, pageSize, pageToken)
	if err != nil {
		return nil, "", err
	}
	for _, record := range records {
		m := P(new(T))
		if err := macrecord.Decode(s.Keys, record.Key, record.Value, m); err != nil {
			return nil, "", err
		}
		if sees(p, m.GetScope()) {
			page = append(page, m)
		}
	}
	return page, next, nil
}

// ListConfigs lists configurations by name, without their versions.
func (s *Service) ListConfigs(
	ctx context.Context, p access.Principal, req *apiv1.ListConfigsRequest,
) (*apiv1.ListConfigsResponse, error) {
	all := store.Range{Prefix: ref{p.TenantID, configs, ""}.key()}
	items, next, err := list[apiv1.Item](ctx, s, p, all, req.GetPageSize(), req.GetPageToken())
	if err != nil {
		return nil, err
	}
	for _, item := range items {
		item.Versions = nil
	}
	return &apiv1.ListConfigsResponse{Configs: items, NextPageToken: next}, s.countNotRestored(ctx, p.TenantID, items...)
}

// ListPackages lists packages by name.
func (s *Service) ListPackages(
	ctx context.Context, p access.Principal, req *apiv1.ListPackagesRequest,
) (*apiv1.ListPackagesResponse, error) {
	all := store.Range{Prefix: ref{p.TenantID, packages, ""}.key()}
	items, next, err := list[apiv1.Item](ctx, s, p, all, req.GetPageSize(), req.GetPageToken())
	if err != nil {
		return nil, err
	}
	return &apiv1.ListPackagesResponse{Packages: items, NextPageToken: next}, s.countNotRestored(ctx, p.TenantID, items...)
}

// ListRollouts lists roll-outs, the newest first.
func (s *Service) ListRollouts(
	ctx context.Context, p access.Principal, req *apiv1.ListRolloutsRequest,
) (*apiv1.ListRolloutsResponse, error) {
	prefix, ok := idprefix.Parse(req.GetIdPrefix())
	if id, err := uuid.Parse(req.GetIdPrefix()); err == nil {
		prefix = id.String()
	} else if !ok && req.GetIdPrefix() != "" {
		return nil, fault.Field("id_prefix", "must be at least the first %d characters of an ID", idprefix.MinLength)
	}
	all := store.Range{Prefix: rolloutKey(p.TenantID, prefix), Reverse: true}
	rollouts, next, err := list[apiv1.Rollout](ctx, s, p, all, req.GetPageSize(), req.GetPageToken())
	if err != nil {
		return nil, err
	}
	return &apiv1.ListRolloutsResponse{Rollouts: rollouts, NextPageToken: next}, s.present(ctx, p, rollouts...)
}

func noSuchRollout(id string) error {
	return remedy.NoSuchRollout.Of(fault.New(fault.NotFound,
		"there is no roll-out with the ID or the item %.140q, or it is past its retention", id))
}

func (s *Service) rollout(ctx context.Context, tenant, id string) (*apiv1.Rollout, error) {
	r := new(apiv1.Rollout)
	found, err := s.read(ctx, tenant, rolloutKey(tenant, id), r)
	if err == nil && !found {
		err = noSuchRollout(id)
	}
	return r, err
}

// GetRollout finds a roll-out by its ID, or by a unique prefix of that. Given an item's name instead, it finds that
// item's latest roll-out.
func (s *Service) GetRollout(
	ctx context.Context, p access.Principal, req *apiv1.GetRolloutRequest,
) (*apiv1.Rollout, error) {
	r, err := s.findRollout(ctx, p, req.GetId())
	if err != nil {
		return nil, err
	}
	return r, s.present(ctx, p, r)
}

// findRollout looks a roll-out up as GetRollout does, but returns the stored record without calling present.
func (s *Service) findRollout(ctx context.Context, p access.Principal, name string) (*apiv1.Rollout, error) {
	id, err := s.resolveID(ctx, p, name)
	if err != nil {
		return nil, err
	}
	r, err := s.rollout(ctx, p.TenantID, id)
	if fault.Is(err, fault.NotFound) || err == nil && !sees(p, r.GetScope()) {
		return nil, noSuchRollout(name)
	}
	return r, err
}

// resolveID returns the ID that a caller means, or "" if there is none. An item's name wins over a prefix.
func (s *Service) resolveID(ctx context.Context, p access.Principal, name string) (id string, err error) {
	if parsed, err := uuid.Parse(name); err == nil {
		return parsed.String(), nil
	}
	isItem := false
	for _, c := range []class{configs, packages} {
		item, err := s.item(ctx, p, c, name)
		if err == nil {
			isItem = true
			id = max(id, item.GetRolloutId())
		} else if !fault.Is(err, fault.NotFound) {
			return "", err
		}
	}
	prefix, ok := idprefix.Parse(name)
	if isItem || !ok {
		return id, nil
	}
	var matches []string
	for r, err := range paging.All(func(token string) ([]*apiv1.Rollout, string, error) {
		return list[apiv1.Rollout](ctx, s, p, store.Range{Prefix: rolloutKey(p.TenantID, prefix)}, 0, token)
	}) {
		if err != nil {
			return "", err
		}
		matches = append(matches, r.GetId())
		if len(matches) > idprefix.MatchesShown {
			break
		}
	}
	return idprefix.Unique("roll-out", prefix, matches)
}

// ListRolloutTargets lists one wave a page.
func (s *Service) ListRolloutTargets(
	ctx context.Context, p access.Principal, req *apiv1.ListRolloutTargetsRequest,
) (*apiv1.ListRolloutTargetsResponse, error) {
	r, err := s.findRollout(ctx, p, req.GetId())
	if err != nil || r.GetWaves() == 0 {
		return new(apiv1.ListRolloutTargetsResponse), err
	}
	n, err := strconv.ParseUint(cmp.Or(req.GetPageToken(), "1"), 10, 32)
	if err != nil || n == 0 || uint32(n) > r.GetWaves() {
		return nil, fault.Field("page_token", "is not one that this gateway gave; pass next_page_token unchanged")
	}
	wave, err := s.wave(ctx, p.TenantID, r.GetId(), uint32(n))
	page := &apiv1.ListRolloutTargetsResponse{Targets: wave.GetTargets()}
	for _, t := range page.GetTargets() {
		showTarget(r, t)
	}
	withholdTargets(p, page.GetTargets())
	if uint32(n) < r.GetWaves() {
		page.NextPageToken = strconv.FormatUint(n+1, 10)
	}
	return page, err
}
