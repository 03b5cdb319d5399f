package access

import (
	"context"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing/keyring"
)

// MakerOf returns the ID of the API key that an actor names, such as a key's or a token's created_by. It is empty for
// any other actor.
func MakerOf(actor string) string {
	if !strings.HasPrefix(actor, "key:") {
		return ""
	}
	return actor[strings.LastIndexByte(actor, '/')+1:]
}

// StoreCredential commits a new API key or token with save, in the caller's tenant. The new secret may be handed out
// only if it returns nil.
//
// It reads the caller's key again after the commit, because that key may be in another partition. If the key is still
// active, the commit came before any revocation, so a revocation of the key's descendants will find the new record.
// Otherwise StoreCredential commits undo, and fails.
func StoreCredential(
	ctx context.Context, s store.Store, keys *keyring.Keyring, p Principal, save, undo func(*store.Txn) error,
) error {
	partition := store.PartitionOf(p.TenantID)
	if err := checkMaker(ctx, s, keys, p); err != nil {
		return err
	}
	if err := store.Update(ctx, s, partition, save); err != nil {
		return err
	}
	// The revocation may have ended the call. The store has its own deadline.
	ctx = context.WithoutCancel(ctx)
	err := checkMaker(ctx, s, keys, p)
	if err != nil {
		_ = store.Update(ctx, s, partition, undo) // If this fails, the record stays, but nobody has its secret.
	}
	return err
}

// checkMaker refuses a caller whose key is revoked, or is about to be because it descends from a revoked one.
//
// A revocation marks every descendant that exists when it looks. So only a key that is younger than the revocation can
// lack the mark, and only such a key's maker has to be read. That keeps a chain of new keys from outrunning it.
func checkMaker(ctx context.Context, s store.Store, keys *keyring.Keyring, p Principal) error {
	var below []string
	for id := p.KeyID; id != "" && !slices.Contains(below, id); {
		record := new(recordv1.Key)
		for _, home := range []string{p.TenantID, defaultTenantOf(keys)} {
			found, err := macrecord.Read(ctx, keys, s, store.PartitionOf(home), keysOf(home)+id, record)
			if err != nil {
				return err
			}
			if found {
				break
			}
		}
		inherited := record.GetDescendantsRevoked() && !slices.Contains(below, record.GetSparedKeyId())
		if inherited || id == p.KeyID && isRevoked(record.GetKey()) {
			return fault.New(fault.Unauthorized, "the API key %q was revoked; ask an admin for a new one", p.Name)
		}
		if time.Since(record.GetKey().GetCreatedAt().AsTime()) > RevocationTime+wirelimit.ClockSkew {
			return nil
		}
		below = append(below, id)
		id = MakerOf(record.GetKey().GetCreatedBy())
	}
	return nil
}

// revokeUnused revokes a new key whose secret was never handed out. Such a key must not count as the last owner.
func (s *Service) revokeUnused(ctx context.Context, tx *store.Txn, key *apiv1.Key) error {
	record := new(recordv1.Key)
	found, err := macrecord.Load(ctx, s.keys, tx, keysOf(key.GetTenantId())+key.GetId(), record)
	if err != nil || !found || isRevoked(record.GetKey()) {
		return err
	}
	if isLastingOwner(key) {
		tx.Delete(lastingOwners + key.GetId())
	}
	return s.saveRevoked(tx, Principal{}, record)
}

func (s *Service) saveRevoked(tx *store.Txn, by Principal, record *recordv1.Key) error {
	record.Key.State = apiv1.KeyState_KEY_STATE_REVOKED
	record.RevokedAt = timestamppb.Now()
	return s.saveKey(tx, by, audit.KeyRevoked, record)
}

func isRevoked(key *apiv1.Key) bool { return key.GetState() == apiv1.KeyState_KEY_STATE_REVOKED }
