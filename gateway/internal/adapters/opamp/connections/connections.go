// Package connections keeps the connection settings that operators want OpAMP
// agents to be offered. A tenant's sets are one encrypted record, and no secret in
// them is ever shown again.
package connections

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/remedy"
	"github.com/yakgate/yakgate/internal/base/selector"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing/keyring"
)

// Service is safe for concurrent use.
type Service struct {
	Store store.Store
	Keys  *keyring.Keyring
}

// sets is sorted by name.
type sets = apiv1.ListConnectionSettingsResponse

// key is in the tenant's partition. It is also the topic of its hints.
func key(tenantID string) string { return "opamp/connections/" + tenantID }

func (s Service) load(ctx context.Context, tx *store.Txn, tenantID string) (*sets, error) {
	all := new(sets)
	encrypted, found, err := tx.Get(ctx, key(tenantID))
	if err != nil || !found {
		return all, err
	}
	plain, err := s.Keys.Decrypt(encrypted, []byte(key(tenantID)))
	if err != nil {
		return nil, err
	}
	return all, proto.Unmarshal(plain, all)
}

func (s Service) read(ctx context.Context, tenantID string) (all *sets, err error) {
	err = store.Update(ctx, s.Store, store.PartitionOf(tenantID), func(tx *store.Txn) error {
		all, err = s.load(ctx, tx, tenantID)
		return err
	})
	return all, err
}

// replace stores a set under a name. If set is nil, it deletes the set with that name. It returns the previous set.
func (s Service) replace(ctx context.Context, p access.Principal, name string, set *apiv1.ConnectionSettings) (old *apiv1.ConnectionSettings, err error) {
	if p.Restricted() {
		return nil, fault.New(fault.Forbidden, "a key that is limited to a selector may not change connection settings; use one that is not")
	}
	err = store.Update(ctx, s.Store, store.PartitionOf(p.TenantID), func(tx *store.Txn) error {
		all, err := s.load(ctx, tx, p.TenantID)
		if err != nil {
			return err
		}
		i, found := slices.BinarySearchFunc(all.Settings, name, func(set *apiv1.ConnectionSettings, name string) int {
			return strings.Compare(set.GetName(), name)
		})
		old = nil // the transaction may be repeated
		if found {
			old = all.Settings[i]
			all.Settings = slices.Delete(slices.Clone(all.Settings), i, i+1)
		}
		event := &apiv1.Event{
			Type: audit.ConnectionSettingsDeleted, TenantId: p.TenantID, Actor: p.Actor(),
			Details: map[string]string{"name": name},
		}
		if set != nil {
			all.Settings = slices.Insert(all.Settings, i, set)
			event.Type = audit.ConnectionSettingsSet
			event.Details["selector"] = set.GetSelector()
		} else if !found {
			return remedy.NoSuchConnectionSettings.Of(fault.New(fault.NotFound, "no connection settings are named %.80q", name))
		}
		plain, err := proto.Marshal(all)
		if err != nil {
			return fault.Field("destinations", "%w", err)
		}
		if len(all.Settings) > ConnectionSettings || len(plain) > wirelimit.ConnectionSettingsBytes {
			return fault.New(fault.LimitExceeded, "a tenant may have %d sets of connection settings, of %d bytes in all; delete some",
				ConnectionSettings, wirelimit.ConnectionSettingsBytes)
		}
		tx.Put(key(p.TenantID), s.Keys.Encrypt(plain, []byte(key(p.TenantID))))
		tx.Hint(key(p.TenantID), nil)
		audit.Append(tx, event)
		return nil
	})
	return old, err
}

// SetConnectionSettings creates or replaces a set.
func (s Service) SetConnectionSettings(ctx context.Context, p access.Principal, req *apiv1.SetConnectionSettingsRequest) (*apiv1.ConnectionSettings, error) {
	set := &apiv1.ConnectionSettings{
		TenantId: p.TenantID, Name: strings.ToLower(req.GetName()), Destinations: req.GetDestinations(),
		SetBy: p.Actor(), SetAt: timestamppb.Now(),
	}
	matching, err := selector.Parse(req.GetSelector())
	if err != nil {
		return nil, err
	}
	if matching.Empty() != req.GetAll() {
		return nil, fault.Field("selector", "give either a selector, or all for every OpAMP agent")
	}
	set.Selector = matching.String()
	if err := check(set); err != nil {
		return nil, err
	}
	if _, err := s.replace(ctx, p, set.GetName(), set); err != nil {
		return nil, err
	}
	return redacted(set), nil
}

// DeleteConnectionSettings removes a set.
func (s Service) DeleteConnectionSettings(ctx context.Context, p access.Principal, req *apiv1.DeleteConnectionSettingsRequest) (*apiv1.ConnectionSettings, error) {
	old, err := s.replace(ctx, p, strings.ToLower(req.GetName()), nil)
	if err != nil {
		return nil, err
	}
	return redacted(old), nil
}

// ListConnectionSettings lists the tenant's sets by name.
func (s Service) ListConnectionSettings(ctx context.Context, p access.Principal) (*apiv1.ListConnectionSettingsResponse, error) {
	all, err := s.read(ctx, p.TenantID)
	for i, set := range all.GetSettings() {
		all.Settings[i] = redacted(set)
	}
	return all, err
}

// For merges the sets that match an agent. Where two sets have the same destination, the later name wins.
func (s Service) For(ctx context.Context, agent *apiv1.Agent) (*apiv1.Destinations, error) {
	all, err := s.read(ctx, agent.GetTenantId())
	if err != nil {
		return nil, err
	}
	merged := &apiv1.Destinations{OtherConnections: map[string]*apiv1.Destination{}}
	labels := fleet.Labels(agent)
	for _, set := range all.GetSettings() {
		matching, err := selector.Parse(set.GetSelector())
		if err != nil {
			return nil, err
		}
		if d := set.GetDestinations(); matching.Matches(labels) {
			if d.GetOpamp() != nil {
				merged.Opamp = d.GetOpamp()
				merged.HeartbeatSec = d.GetHeartbeatSec()
			}
			merged.OwnMetrics = cmp.Or(d.GetOwnMetrics(), merged.GetOwnMetrics())
			merged.OwnTraces = cmp.Or(d.GetOwnTraces(), merged.GetOwnTraces())
			merged.OwnLogs = cmp.Or(d.GetOwnLogs(), merged.GetOwnLogs())
			maps.Copy(merged.OtherConnections, d.GetOtherConnections())
		}
	}
	return merged, nil
}

// Watch calls wake, which must not block, when a tenant's sets may have changed.
func (s Service) Watch(tenantID string, wake func()) (cancel func()) {
	return s.Store.Subscribe(store.PartitionOf(tenantID), key(tenantID), func(store.Wake) { wake() })
}
