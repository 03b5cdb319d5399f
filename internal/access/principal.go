package access

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/selector"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// Principal is a caller, in the tenant where it acts. To act for an API key later, store TenantID
// and KeyID, and pass them to Service.Principal.
type Principal struct {
	TenantID string
	// KeyID and Name are those of the API key. They are empty if the gateway itself acts.
	KeyID, Name string
	Role        apiv1.Role
	Owner       bool
	// CommandTypes are the types that the principal may run, sorted. A key with none may run every type.
	CommandTypes []string
	// Selector matches the agents that the principal may see and use.
	Selector selector.Selector
	// OwnOutputOnly withholds the args and output of what the principal did not order.
	OwnOutputOnly bool
	// ExpiresAt is zero if the key never expires.
	ExpiresAt time.Time
	// MaxWaiting is how many jobs the tenant may have waiting for one server.
	MaxWaiting int

	// service is the name of a part of the gateway that acts for no key.
	service     string
	enqueueRate uint32
	// charged says that the enqueue rate has been charged for the job that is about to be enqueued.
	charged bool
}

// ServicePrincipal is a named part of the gateway that acts in a tenant for no key. It sees all
// of the tenant's agents, and may run only the given command types. It has no enqueue rate.
func ServicePrincipal(tenantID, name string, commandTypes ...string) Principal {
	return Principal{
		TenantID: tenantID, Role: apiv1.Role_ROLE_ENQUEUER, MaxWaiting: WaitingJobs,
		CommandTypes: slices.Sorted(slices.Values(commandTypes)), service: name,
	}
}

// Actor is the principal's name in orders and in the audit log.
func (p Principal) Actor() string {
	if p.service != "" {
		return "service:" + p.service
	}
	if p.KeyID == "" {
		return audit.ByGateway
	}
	return "key:" + p.Name + "/" + p.KeyID
}

// Restricted reports whether some of the tenant's agents may be hidden from the principal.
func (p Principal) Restricted() bool { return !p.Selector.Empty() }

// MaySee reports whether the principal may see an agent that has these labels.
func (p Principal) MaySee(labels map[string]string) bool { return p.Selector.Matches(labels) }

// MayOrder checks only a command type. The caller checks MaySee, and the API checks the role.
func (p Principal) MayOrder(commandType string) error {
	switch {
	case p.allows(commandType):
		return nil
	case p.service != "":
		return fault.New(fault.Forbidden, "the gateway's %s service may not run %.64q", p.service, commandType)
	}
	return fault.New(fault.Forbidden, "the API key %q may run only %s, not %.64q; use another key",
		p.Name, strings.Join(p.CommandTypes, ", "), commandType)
}

// MayOrderWith is MayOrder for a command, and for each other command that it uses with these args.
func (p Principal) MayOrderWith(commandType, args string) error {
	err := p.MayOrder(commandType)
	if len(p.CommandTypes) > 0 {
		for _, used := range (commandspec.Spec{Type: commandType}).For([]byte(args)).Uses {
			err = cmp.Or(err, p.MayOrder(used))
		}
	}
	return err
}

func (p Principal) allows(commandType string) bool {
	return p.allowsAll() || slices.Contains(p.CommandTypes, commandType)
}

func (p Principal) allowsAll() bool { return len(p.CommandTypes) == 0 && p.service == "" }

// covers reports whether p has every right that other has. It ignores when either expires.
func (p Principal) covers(other Principal) bool {
	return (p.Owner || !other.Owner) && p.Role >= other.Role && other.Selector.Within(p.Selector) &&
		(p.allowsAll() || !other.allowsAll()) && (!p.OwnOutputOnly || other.OwnOutputOnly) &&
		!slices.ContainsFunc(other.CommandTypes, func(t string) bool { return !p.allows(t) })
}

func (p Principal) checkExpiry(now time.Time) error {
	if p.ExpiresAt.IsZero() || now.Before(p.ExpiresAt) {
		return nil
	}
	return fault.New(fault.Unauthorized, "the API key %q expired at %s; ask an admin for a new one",
		p.Name, p.ExpiresAt.Format(time.RFC3339))
}

// rightsOf returns a key's principal in the key's own tenant, without that tenant's limits.
func rightsOf(key *apiv1.Key) (Principal, error) {
	p := Principal{
		TenantID: key.GetTenantId(), KeyID: key.GetId(), Name: key.GetName(),
		Role: key.GetRole(), Owner: key.GetOwner(), CommandTypes: key.GetCommandTypes(),
		OwnOutputOnly: key.GetOwnOutputOnly(),
	}
	if key.GetExpiresAt() != nil {
		p.ExpiresAt = key.GetExpiresAt().AsTime()
	}
	var err error
	p.Selector, err = selector.Parse(key.GetSelector())
	return p, err
}
