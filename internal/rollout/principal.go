package rollout

import (
	"context"
	"errors"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/fleet"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// ServiceName is the principal that acts for this package where no API key does.
const ServiceName = "rollout"

// ErrOnHold says that a job must not be enqueued for now. Watchers are notified when that may have changed.
var ErrOnHold = errors.New("the item is no longer desired, or its roll-out's key is no longer valid")

// PrincipalFor returns on whose behalf to enqueue the job that gives an agent an item. The tag 0
// stands for the job that removes the item.
//
// If an open roll-out is the reason for the job, the principal is that roll-out's key, and its ID
// is returned too. Any other job only restores what is in force: after a roll-back, or on an agent
// that has joined, returned or been relabelled. That must work whatever has become of any key, so
// the principal is the named service, which may run only the kind's command.
func (s *Service) PrincipalFor(
	ctx context.Context, a *apiv1.Agent, kind Kind, name string, tag Tag,
) (p access.Principal, rolloutID string, err error) {
	tenant := a.GetTenantId()
	c, err := s.catalog(ctx, tenant)
	if err != nil {
		return p, "", err
	}
	at := slotOf(kind, name)
	labels := fleet.Labels(a)
	if c.winner(at, a, labels, nil).tag() != tag {
		return p, "", ErrOnHold
	}
	for _, e := range c.open {
		// A roll-out is the reason if the agent would get something else without it.
		if e.slot() != at || !e.reached[a.GetServerId()] || c.winner(at, a, labels, e).tag() == tag {
			continue
		}
		r, err := s.rollout(ctx, tenant, e.GetRolloutId())
		if err != nil {
			return p, "", err
		}
		p, err = s.keyOf(ctx, tenant, r)
		if keyIsInvalid(err) {
			err = ErrOnHold
		}
		return p, r.GetId(), err
	}
	return kind.service(tenant), "", nil
}

func (k Kind) service(tenant string) access.Principal {
	return access.ServicePrincipal(tenant, ServiceName, kinds[k].command)
}

// keyOf returns the present rights of a roll-out's key. v0.1.0 stored no key, so its roll-outs act
// as the named service.
//
// The tenant's enqueue rate and its limit of waiting jobs are left out. The plan already paces a
// roll-out, and a job that those limits delayed would time out and cause a roll-back.
func (s *Service) keyOf(ctx context.Context, tenant string, r *apiv1.Rollout) (access.Principal, error) {
	if r.GetKeyId() == "" {
		return Kind(r.GetKind()).service(tenant), nil
	}
	p, err := s.Access.Principal(ctx, tenant, r.GetKeyId())
	return access.Principal{
		TenantID: p.TenantID, KeyID: p.KeyID, Name: p.Name, Role: p.Role, CommandTypes: p.CommandTypes, Selector: p.Selector,
	}, err
}

// keyIsInvalid reports whether keyOf failed because the key has been revoked or has expired.
func keyIsInvalid(err error) bool { return fault.Is(err, fault.Unauthorized) }
