package access

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/base/remedy"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// Tokens revokes enrolment tokens for a Revoker.
type Tokens interface {
	// RevokeMadeBy revokes the tokens of p's tenant that some keys made, given by their IDs. It adds the tokens and
	// their agents to answer. past has events about tokens from the audit log, for the tokens that have no record.
	RevokeMadeBy(ctx context.Context, p Principal, keys map[string]bool, past []*apiv1.Event, answer *apiv1.Revocation) error
}

// Log searches the whole audit log for a Revoker.
type Log interface {
	Search(ctx context.Context, p store.Partition, since time.Time, filter audit.Filter, each func(*apiv1.Event)) error
}

// Revoker revokes an API key together with its descendants: the keys and tokens that it made, those that they made,
// and so on.
type Revoker struct {
	Access *Service
	Tokens Tokens
	Log    Log
}

// revocation is one call of Revoker.Revoke.
type revocation struct {
	Revoker
	by     Principal
	rootID string
	// root is nil if the key's record has been dropped.
	root *apiv1.Key
	// spared is the caller's key, unless that is the root.
	spared string
	// makers has the maker's ID for each key's ID. It includes keys that only the audit log knows.
	makers map[string]string
	// tokenEvents has, by tenant, what the audit log says of tokens.
	tokenEvents map[string][]*apiv1.Event
	// family is the IDs of the root and its descendants, and records is the stored keys among them.
	family  map[string]bool
	records []*recordv1.Key
	answer  *apiv1.Revocation
}

// Revoke revokes a key that ListKeys shows or once showed, and its descendants. It spares the caller's own key and what
// descends from that, so a key's successor can revoke it. It may be repeated, and then completes what is left.
func (r Revoker) Revoke(ctx context.Context, p Principal, req *apiv1.RevokeKeyRequest) (*apiv1.Key, error) {
	// The caller may be revoking its own key, which ends its calls.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), RevocationTime)
	defer cancel()
	rootID, err := r.Access.keyIDOf(ctx, p, req.GetId())
	if err != nil {
		return nil, err
	}
	v := &revocation{
		Revoker: r, by: p, rootID: rootID,
		makers: map[string]string{}, tokenEvents: map[string][]*apiv1.Event{}, answer: new(apiv1.Revocation),
	}
	if err := v.loadRoot(ctx); err != nil {
		return nil, err
	}
	// The audit log is slow to search, so what the records show is revoked first. But an owner key that will not last
	// must know all of the descendants before it can tell that another owner remains.
	if !p.Owner || v.spared != "" && p.ExpiresAt.IsZero() {
		if err := v.revokeAll(ctx); err != nil {
			return nil, err
		}
	}
	if err := v.searchLog(ctx); err != nil {
		return nil, err
	}
	if err := v.revokeAll(ctx); err != nil {
		return nil, err
	}
	return v.result()
}

func (v *revocation) loadRoot(ctx context.Context) error {
	if checkName(v.rootID) != nil {
		return noSuchKey()
	}
	record, err := v.Access.loadKey(ctx, v.by.TenantID, v.rootID)
	if err != nil {
		return err
	}
	v.root = record.GetKey()
	if v.root != nil && !manages(v.by, v.root) {
		return noSuchKey()
	}
	if v.root == nil {
		// An owner key leaves traces in every tenant, but can be revoked only in the default one.
		elsewhere, err := v.Access.loadKey(ctx, v.Access.defaultTenant, v.rootID)
		if err != nil {
			return err
		}
		// The rights of a key that has no record are not known, so the caller needs all rights in the tenant.
		if elsewhere.GetKey() != nil || v.by.Restricted() || !v.by.allowsAll() {
			return noSuchKey()
		}
	}
	if v.by.KeyID != v.rootID {
		v.spared = v.by.KeyID
	}
	return nil
}

// tenants lists the tenants in which the root may have descendants that the caller can revoke.
func (v *revocation) tenants(ctx context.Context) ([]string, error) {
	if v.by.Owner && (v.root.GetOwner() || v.root == nil && v.by.TenantID == v.Access.defaultTenant) {
		return v.Access.Tenants(ctx)
	}
	return []string{v.by.TenantID}, nil
}

// revokeAll revokes the keys, and then the tokens. Once a search finds no key left to revoke, none of the family can
// hand out another key or token: see StoreCredential.
func (v *revocation) revokeAll(ctx context.Context) error {
	for {
		tenants, err := v.tenants(ctx)
		if err != nil {
			return err
		}
		if err := v.findFamily(ctx, tenants); err != nil {
			return err
		}
		left := slices.DeleteFunc(slices.Clone(v.records), (*recordv1.Key).GetDescendantsRevoked)
		if len(left) == 0 {
			return v.revokeTokens(ctx, tenants)
		}
		if err := v.checkAnOwnerRemains(ctx); err != nil {
			return err
		}
		if err := v.revokeKeys(ctx, left); err != nil {
			return err
		}
	}
}

// findFamily reads the tenants' keys, and sets family and records. A key comes after its maker in records.
func (v *revocation) findFamily(ctx context.Context, tenants []string) error {
	stored := map[string]*recordv1.Key{}
	for _, tenant := range tenants {
		all := store.Range{Prefix: keysOf(tenant), Limit: paging.PageSize}
		for r, err := range store.All(ctx, v.Access.store, store.PartitionOf(tenant), all) {
			if err != nil {
				return err
			}
			record := new(recordv1.Key)
			if macrecord.Decode(v.Access.keys, r.Key, r.Value, record) == nil {
				stored[record.GetKey().GetId()] = record
				v.makers[record.GetKey().GetId()] = MakerOf(record.GetKey().GetCreatedBy())
			}
		}
	}
	made := map[string][]string{}
	for _, id := range slices.Sorted(maps.Keys(v.makers)) {
		made[v.makers[id]] = append(made[v.makers[id]], id)
	}
	v.family = map[string]bool{}
	v.records = nil
	for queue := []string{v.rootID}; len(queue) > 0; queue = queue[1:] {
		id, record := queue[0], stored[queue[0]]
		if v.family[id] || id == v.spared || record != nil && !manages(v.by, record.GetKey()) {
			continue
		}
		v.family[id] = true
		if record != nil {
			v.records = append(v.records, record)
		}
		queue = append(queue, made[id]...)
	}
	return nil
}

// checkAnOwnerRemains refuses to revoke all the owner keys that never expire. It must come before the first of them is
// revoked. Otherwise the one that is left might be the thief's.
func (v *revocation) checkAnOwnerRemains(ctx context.Context) error {
	if !slices.ContainsFunc(v.records, func(r *recordv1.Key) bool { return isLastingOwner(r.GetKey()) }) {
		return nil
	}
	owners := store.Range{Prefix: lastingOwners, Limit: paging.PageSize}
	for r, err := range store.All(ctx, v.Access.store, store.PartitionOf(v.Access.defaultTenant), owners) {
		if err != nil || !v.family[r.Key[len(lastingOwners):]] {
			return err
		}
	}
	return remedy.LastOwnerKey.Of(fault.New(fault.WrongState, "that would revoke the last owner key that never "+
		"expires; make this call with a new owner key, because the caller's own key is spared"))
}

// revokeKeys revokes keys and marks them, with one commit for each run of keys of one tenant.
func (v *revocation) revokeKeys(ctx context.Context, records []*recordv1.Key) error {
	for len(records) > 0 {
		tenant := records[0].GetKey().GetTenantId()
		var keys []string
		for len(records) > 0 && len(keys) < RevocationCommit && records[0].GetKey().GetTenantId() == tenant {
			keys = append(keys, keysOf(tenant)+records[0].GetKey().GetId())
			records = records[1:]
		}
		err := store.Update(ctx, v.Access.store, store.PartitionOf(tenant), func(tx *store.Txn) error {
			if err := tx.Fetch(ctx, keys...); err != nil {
				return err
			}
			for _, key := range keys {
				if err := v.revokeKey(ctx, tx, key); err != nil {
					return err
				}
			}
			return nil
		})
		v.Access.clearAllCaches()
		if err != nil {
			return err
		}
	}
	return nil
}

func (v *revocation) revokeKey(ctx context.Context, tx *store.Txn, key string) error {
	record := new(recordv1.Key)
	if found, err := macrecord.Load(ctx, v.Access.keys, tx, key, record); err != nil || !found {
		return err
	}
	record.DescendantsRevoked = true
	record.SparedKeyId = v.spared
	if isRevoked(record.GetKey()) {
		return macrecord.Save(v.Access.keys, tx, key, record)
	}
	if isLastingOwner(record.GetKey()) {
		if err := dropOwner(ctx, tx, record.GetKey().GetId()); err != nil {
			return err
		}
	}
	return v.Access.saveRevoked(tx, v.by, record)
}

func (v *revocation) revokeTokens(ctx context.Context, tenants []string) error {
	v.answer = &apiv1.Revocation{Warnings: v.answer.GetWarnings()}
	for _, tenant := range tenants {
		inTenant := v.by
		inTenant.TenantID = tenant
		if err := v.Tokens.RevokeMadeBy(ctx, inTenant, v.family, v.tokenEvents[tenant], v.answer); err != nil {
			return err
		}
	}
	return nil
}

// searchLog learns who made the keys and tokens whose records have been dropped. What such a key made may still work,
// and so may an agent that enrolled with such a token.
func (v *revocation) searchLog(ctx context.Context) error {
	tenants, err := v.tenants(ctx)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, RevocationLogSearch)
	defer cancel()
	since := v.root.GetCreatedAt().AsTime().Add(-wirelimit.ClockSkew)
	var failure error
	for _, tenant := range tenants {
		filter := audit.Filter{TenantID: tenant, Types: []string{audit.KeyCreated, audit.TokenCreated, audit.TokenUsed}}
		err := v.Log.Search(ctx, store.PartitionOf(tenant), since, filter, func(e *apiv1.Event) {
			if e.GetType() == audit.KeyCreated {
				v.makers[e.GetDetails()["key_id"]] = MakerOf(e.GetActor())
			} else {
				v.tokenEvents[tenant] = append(v.tokenEvents[tenant], e)
			}
		})
		if err != nil {
			failure = err
		}
	}
	if failure != nil {
		v.answer.Warnings = append(v.answer.Warnings, fmt.Sprintf("The audit log could not be searched in full (%v). "+
			"What was made through a key or a token that is past its retention may have been missed: "+
			"check the remaining keys, tokens and agents.", failure))
	}
	return nil
}

func (v *revocation) result() (*apiv1.Key, error) {
	root := &apiv1.Key{Id: v.rootID, TenantId: v.by.TenantID, State: apiv1.KeyState_KEY_STATE_REVOKED}
	for _, record := range v.records {
		key := record.GetKey()
		if key.GetId() == v.rootID {
			root = key
			continue
		}
		v.answer.KeyCount++
		if len(v.answer.Keys) < RevocationListed {
			v.answer.Keys = append(v.answer.Keys, &apiv1.Descendant{
				Id: key.GetId(), TenantId: key.GetTenantId(), Name: key.GetName(), CreatedBy: key.GetCreatedBy(),
			})
		}
	}
	_, known := v.makers[v.rootID]
	if !known && v.answer.GetKeyCount()+v.answer.GetTokenCount() == 0 {
		return nil, noSuchKey()
	}
	if v.family[v.makers[v.spared]] {
		v.answer.Warnings = append(v.answer.Warnings, fmt.Sprintf("The key %s, which made this call, descends from "+
			"the revoked key. It was spared, and so was what it has made.", v.spared))
	}
	root.Revocation = v.answer
	return root, nil
}
