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

// Cause says why an agent gets a job.
type Cause struct {
	// By is on whose behalf to enqueue the job.
	By access.Principal
	// Rollout is the roll-out that the job is part of, that it undoes, or that the agent catches up with.
	// It is nil if there is none, or if it is past its retention.
	Rollout *apiv1.Rollout
	// Open says that the job is part of Rollout.
	Open bool
}

// CauseOf returns the cause of the job that gives an agent an item. The tag 0 stands for the job that
// removes the item. replaces is the ID of the open roll-out that the slot's previous job was part of, if any.
//
// If an open roll-out is the reason for the job, the principal is that roll-out's key. Any other job
// only restores what is in force: after a roll-back, or on an agent that has joined, returned or been
// relabelled. That must work whatever has become of any key, so the principal is the named service,
// which may run only the kind's command.
func (s *Service) CauseOf(ctx context.Context, a *apiv1.Agent, kind Kind, name string, tag Tag, replaces string) (Cause, error) {
	tenant := a.GetTenantId()
	c, err := s.catalog(ctx, tenant)
	if err != nil {
		return Cause{}, err
	}
	at := slotOf(kind, name)
	labels := fleet.Labels(a)
	desired := c.winner(at, a, labels, nil)
	if desired.tag() != tag {
		return Cause{}, ErrOnHold
	}
	for _, e := range c.open {
		// A roll-out is the reason if the agent would get something else without it.
		if e.slot() != at || !e.reached[a.GetServerId()] || c.winner(at, a, labels, e).tag() == tag {
			continue
		}
		r, err := s.rollout(ctx, tenant, e.GetRolloutId())
		if err != nil {
			return Cause{}, err
		}
		p, err := s.keyOf(ctx, tenant, r)
		if keyIsInvalid(err) {
			err = ErrOnHold
		}
		return Cause{By: p, Rollout: r, Open: true}, err
	}
	r, err := s.keptRollout(ctx, tenant, replaces)
	if err == nil && r.GetState() != rolledBack {
		r = nil
		if desired != nil {
			r, err = s.keptRollout(ctx, tenant, desired.rolloutID())
		}
	}
	return Cause{By: kind.service(tenant), Rollout: r}, err
}

// keptRollout returns nil if there is no roll-out with the ID.
func (s *Service) keptRollout(ctx context.Context, tenant, id string) (*apiv1.Rollout, error) {
	if id == "" {
		return nil, nil
	}
	r, err := s.rollout(ctx, tenant, id)
	if fault.Is(err, fault.NotFound) {
		return nil, nil
	}
	return r, err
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
