package access

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/google/uuid"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/remedy"
	"github.com/yakgate/yakgate/internal/base/selector"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// lastingOwners indexes, in the default tenant's partition, the owner keys that
// are not revoked and never expire.
const lastingOwners = "access/owner/"

const keyRecords = "access/key/"

// keysOf is the prefix of a tenant's keys, in its partition.
func keysOf(tenantID string) string { return keyRecords + tenantID + "/" }

// CreateKey makes a key in the caller's tenant. The new key inherits every restriction of the caller.
func (s *Service) CreateKey(
	ctx context.Context, p Principal, req *apiv1.CreateKeyRequest,
) (*apiv1.CreateKeyResponse, error) {
	key, err := s.keyFor(p, req)
	if err != nil {
		return nil, err
	}
	tenant, err := uuid.Parse(p.TenantID)
	if err != nil {
		return nil, fault.Field("tenant", "%.40q is not a tenant's ID", p.TenantID)
	}
	made := newSecret(tenant)
	hash := made.hash()
	key.Id = made.id()
	save := func(tx *store.Txn) error {
		if isLastingOwner(key) {
			tx.Put(lastingOwners+key.GetId(), nil)
		}
		return s.saveKey(tx, p, audit.KeyCreated, &recordv1.Key{Key: key, Hash: hash[:]})
	}
	undo := func(tx *store.Txn) error { return s.revokeUnused(ctx, tx, key) }
	err = StoreCredential(ctx, s.store, s.keys, p, save, undo)
	if err != nil {
		return nil, err
	}
	return &apiv1.CreateKeyResponse{Key: key, Secret: made.text()}, nil
}

// keyFor returns the key that a request asks for, or the reason why p may not make it.
func (s *Service) keyFor(p Principal, req *apiv1.CreateKeyRequest) (*apiv1.Key, error) {
	key := &apiv1.Key{
		TenantId: p.TenantID, Name: req.GetName(), State: apiv1.KeyState_KEY_STATE_ACTIVE,
		Role: req.GetRole(), Owner: req.GetOwner(), CreatedBy: p.Actor(), CreatedAt: timestamppb.Now(),
		OwnOutputOnly: req.GetOwnOutputOnly() || p.OwnOutputOnly,
	}
	if key.Owner && key.Role == apiv1.Role_ROLE_UNSPECIFIED {
		key.Role = apiv1.Role_ROLE_ADMIN
	}
	if err := checkName(key.Name); err != nil {
		return nil, err
	}
	asked, err := selector.Parse(req.GetSelector())
	if err != nil {
		return nil, err
	}
	key.Selector = p.Selector.And(asked).String()
	if _, err := selector.Parse(key.Selector); err != nil { // the two together may be too long
		return nil, err
	}
	key.CommandTypes, err = commandTypes(p, req.GetCommandTypes())
	if err != nil {
		return nil, err
	}
	key.ExpiresAt, err = expiry(p, req)
	if err != nil {
		return nil, err
	}
	restricted := key.Role != apiv1.Role_ROLE_ADMIN || key.Selector != "" || len(key.CommandTypes) > 0 ||
		key.OwnOutputOnly
	switch {
	case key.Role < apiv1.Role_ROLE_VIEWER || key.Role > apiv1.Role_ROLE_ADMIN:
		return nil, fault.Field("role", "must be ROLE_VIEWER, ROLE_ENQUEUER, ROLE_OPERATOR or ROLE_ADMIN")
	case key.Role > p.Role:
		return nil, fault.New(fault.Forbidden, "a key with %s cannot make one with %s", p.Role, key.Role)
	case key.Owner && !p.Owner:
		return nil, fault.New(fault.Forbidden, "only an owner key can make another")
	case key.Owner && (restricted || p.TenantID != s.defaultTenant):
		return nil, fault.Field("owner",
			"an owner key is an admin of the default tenant, with no selector and no command types, "+
				"and sees all output; leave those limits out")
	}
	return key, nil
}

func commandTypes(p Principal, asked []string) ([]string, error) {
	const longest = 64 // as in a job
	if len(asked) == 0 {
		return p.CommandTypes, nil
	}
	if len(asked) > KeyCommands {
		return nil, fault.Field("command_types", "there are %d, and %d is the most", len(asked), KeyCommands)
	}
	types := make([]string, len(asked))
	for i, t := range asked {
		t = strings.ToUpper(strings.TrimSpace(t))
		if t == "" || len(t) > longest || strings.Trim(t, "ABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_.-") != "" {
			return nil, fault.Field("command_types",
				"%.80q is not a command type, such as SITE_CREATE; list each by itself", asked[i])
		}
		if !p.allows(t) {
			return nil, fault.New(fault.Forbidden,
				"the API key %q may not run %s, so it cannot make a key that may", p.Name, t)
		}
		types[i] = t
	}
	slices.Sort(types)
	return slices.Compact(types), nil
}

func expiry(p Principal, req *apiv1.CreateKeyRequest) (*timestamppb.Timestamp, error) {
	at := p.ExpiresAt
	if req.GetTtl() != nil {
		ttl := req.GetTtl().AsDuration()
		if ttl <= 0 || ttl > CredentialLife {
			return nil, fault.Field("ttl",
				"must be positive and at most %s; leave it out for a key that lasts", CredentialLife)
		}
		at = time.Now().Add(ttl)
		if !p.ExpiresAt.IsZero() && at.After(p.ExpiresAt) {
			return nil, fault.New(fault.Forbidden,
				"the API key %q expires at %s and cannot make one that outlasts it; shorten the ttl, or leave it out",
				p.Name, p.ExpiresAt.Format(time.RFC3339))
		}
	}
	if at.IsZero() {
		return nil, nil
	}
	return timestamppb.New(at), nil
}

// ListKeys returns a page of the keys that the caller manages: those whose rights the caller has too.
func (s *Service) ListKeys(
	ctx context.Context, p Principal, req *apiv1.ListKeysRequest,
) (*apiv1.ListKeysResponse, error) {
	partition, all := store.PartitionOf(p.TenantID), store.Range{Prefix: keysOf(p.TenantID)}
	records, next, err := store.Page(ctx, s.store, partition, all, req.GetPageSize(), req.GetPageToken())
	if err != nil {
		return nil, err
	}
	page := &apiv1.ListKeysResponse{NextPageToken: next}
	for _, r := range records {
		// A forged record is skipped, so that it cannot make the real keys unlistable.
		record := new(recordv1.Key)
		if macrecord.Decode(s.keys, r.Key, r.Value, record) == nil && manages(p, record.GetKey()) {
			page.Keys = append(page.Keys, withState(record.GetKey()))
		}
	}
	return page, nil
}

// RevokeKey revokes a key that ListKeys shows. It may be repeated.
func (s *Service) RevokeKey(ctx context.Context, p Principal, req *apiv1.RevokeKeyRequest) (*apiv1.Key, error) {
	id, err := s.keyIDOf(ctx, p, req.GetId())
	if err != nil {
		return nil, err
	}
	missing := noSuchKey()
	if checkName(id) != nil {
		return nil, missing
	}
	record := new(recordv1.Key)
	defer s.clearAllCaches()
	err = store.Update(ctx, s.store, store.PartitionOf(p.TenantID), func(tx *store.Txn) error {
		found, err := macrecord.Load(ctx, s.keys, tx, keysOf(p.TenantID)+id, record)
		switch key := record.GetKey(); {
		case err != nil:
			return err
		case !found || !manages(p, key):
			return missing
		case key.GetState() == apiv1.KeyState_KEY_STATE_REVOKED:
			tx.Confirm()
			return nil
		case isLastingOwner(key):
			if err := dropOwner(ctx, tx, id); err != nil {
				return err
			}
		}
		record.Key.State = apiv1.KeyState_KEY_STATE_REVOKED
		record.RevokedAt = timestamppb.Now()
		return s.saveKey(tx, p, audit.KeyRevoked, record)
	})
	if err != nil {
		return nil, err
	}
	return record.GetKey(), nil
}

// keyIDOf takes a key's ID, a prefix that only one of the keys that p manages has, or the key itself.
func (s *Service) keyIDOf(ctx context.Context, p Principal, text string) (string, error) {
	if given, err := parseSecret(text); err == nil {
		return given.id(), nil
	}
	return CompleteID(ctx, s.store, p, "API key", keysOf(p.TenantID), text, func(r store.Record) bool {
		record := new(recordv1.Key)
		return macrecord.Decode(s.keys, r.Key, r.Value, record) == nil && manages(p, record.GetKey())
	})
}

// noSuchKey does not quote the ID, because a mistyped one may be most of a secret.
func noSuchKey() error {
	return remedy.NoSuchKey.Of(fault.New(fault.NotFound, "there is no API key with that ID that this key may revoke"))
}

// Prune drops a partition's keys that expired, or were revoked, before a time.
func (s *Service) Prune(ctx context.Context, p store.Partition, before time.Time) error {
	return store.Prune(ctx, s.store, p, keyRecords, func(r store.Record) (bool, error) {
		record := new(recordv1.Key)
		genuine := macrecord.Decode(s.keys, r.Key, r.Value, record) == nil
		ended := cmp.Or(record.GetRevokedAt(), record.GetKey().GetExpiresAt())
		return genuine && ended != nil && ended.AsTime().Before(before), nil
	})
}

// dropOwner takes a key out of lastingOwners, unless it is the last.
func dropOwner(ctx context.Context, tx *store.Txn, id string) error {
	tx.Delete(lastingOwners + id)
	others, err := tx.Scan(ctx, store.Range{Prefix: lastingOwners, Limit: 1})
	if err != nil {
		return err
	}
	if len(others) == 0 {
		return remedy.LastOwnerKey.Of(fault.New(fault.WrongState, "this is the last owner key that never expires"))
	}
	// Reading the other entry by its key makes the commit depend on that entry. So two owners
	// cannot revoke each other at once.
	_, stillThere, err := tx.Get(ctx, others[0].Key)
	if err == nil && !stillThere {
		return store.ErrConflict
	}
	return err
}

func (s *Service) saveKey(tx *store.Txn, p Principal, event string, record *recordv1.Key) error {
	key := record.GetKey()
	details := map[string]string{
		"key_id": key.GetId(), "name": key.GetName(), "role": key.GetRole().String(),
		"owner": strconv.FormatBool(key.GetOwner()), "selector": key.GetSelector(),
		"command_types": strings.Join(key.GetCommandTypes(), ","),
	}
	if key.GetExpiresAt() != nil {
		details["expires_at"] = key.GetExpiresAt().AsTime().Format(time.RFC3339)
	}
	if key.GetOwnOutputOnly() {
		details["own_output_only"] = "true"
	}
	maps.DeleteFunc(details, func(_, value string) bool { return value == "" })
	audit.Append(tx, &apiv1.Event{Type: event, TenantId: key.GetTenantId(), Actor: p.Actor(), Details: details})
	return macrecord.Save(s.keys, tx, keysOf(key.GetTenantId())+key.GetId(), record)
}

func manages(p Principal, key *apiv1.Key) bool {
	other, err := rightsOf(key)
	return err == nil && p.covers(other)
}

func isLastingOwner(key *apiv1.Key) bool { return key.GetOwner() && key.GetExpiresAt() == nil }

// withState sets the state of a key that has expired. That state is never stored.
func withState(key *apiv1.Key) *apiv1.Key {
	expired := key.GetExpiresAt() != nil && !time.Now().Before(key.GetExpiresAt().AsTime())
	if expired && key.GetState() == apiv1.KeyState_KEY_STATE_ACTIVE {
		key.State = apiv1.KeyState_KEY_STATE_EXPIRED
	}
	return key
}
