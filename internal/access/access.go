// Package access knows who may do what: tenants, API keys and their limits.
//
// A key acts only in its own tenant, unless it is an owner key. No key can make a key with more
// rights than its own. The store holds only a key's hash, in a record with a MAC. So neither
// reading nor writing the store yields a key that works.
package access

import (
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"strings"
	"sync"
	"time"

	"github.com/google/uuid"
	"golang.org/x/time/rate"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing/keyring"
)

// changedTopic is hinted, in the system partition, when a cached principal may
// have gone stale.
const changedTopic = "access"

// Service authenticates callers, and manages their keys and tenants. It is safe for concurrent use.
type Service struct {
	store         store.Store
	keys          *keyring.Keyring
	defaultTenant string
	unsubscribe   func()

	mu    sync.RWMutex // guards the fields below
	cache map[lookup]cached
	// epoch grows when the cache is cleared, so that a read from before a
	// revocation is not cached after it.
	epoch    uint64
	limiters map[string]*rate.Limiter // by tenant

}

// lookup identifies a cached principal: an API key, by its hash or its ID, and the tenant that was asked for.
type lookup struct {
	hash          [sha256.Size]byte
	keyID, tenant string
}

type cached struct {
	principal Principal
	until     time.Time
}

// New returns a Service, which listens for other gateways' changes until Close.
func New(s store.Store, keys *keyring.Keyring) *Service {
	a := &Service{
		store: s, keys: keys, defaultTenant: defaultTenantOf(keys),
		cache: map[lookup]cached{}, limiters: map[string]*rate.Limiter{},
	}
	a.unsubscribe = s.Subscribe(store.System, changedTopic, func(store.Wake) { a.clearCache() })
	return a
}

func defaultTenantOf(keys *keyring.Keyring) string {
	pin := keys.Pin()
	return uuid.NewHash(sha256.New(), uuid.Nil, pin[:], 8).String()
}

// Close ends the subscription that New made.
func (s *Service) Close() { s.unsubscribe() }

// DefaultTenant is the ID of the tenant that every installation has.
func (s *Service) DefaultTenant() string { return s.defaultTenant }

// Authenticate returns the principal that holds an API key. tenant is the name or the ID of the
// tenant in which the caller wants to act. Empty means the key's own tenant. Only an owner key may
// name another.
func (s *Service) Authenticate(ctx context.Context, apiKey, tenant string) (Principal, error) {
	given, err := parseSecret(apiKey)
	if err != nil {
		return Principal{}, err
	}
	hash := given.hash()
	tenant = cleanTenantName(tenant)
	return s.resolve(lookup{hash: hash, tenant: tenant}, func() (Principal, error) {
		record, err := s.loadKey(ctx, given.tenant.String(), given.id())
		if err != nil {
			return Principal{}, err
		}
		if subtle.ConstantTimeCompare(record.GetHash(), hash[:]) != 1 {
			return Principal{}, fault.New(fault.Unauthorized, "this gateway does not know the API key; "+
				"check the address, or if the store was replaced, "+
				"remove admin.json and restart the gateway to get a new owner key")
		}
		return s.principal(ctx, record.GetKey(), tenant)
	})
}

// Principal returns the present rights of a key that acted in a tenant before. It
// fails with ERR_UNAUTHORIZED once the key is revoked or has expired.
func (s *Service) Principal(ctx context.Context, tenantID, keyID string) (Principal, error) {
	return s.resolve(lookup{keyID: keyID, tenant: tenantID}, func() (Principal, error) {
		key, err := s.findKey(ctx, tenantID, keyID)
		if err != nil {
			return Principal{}, err
		}
		return s.principal(ctx, key, tenantID)
	})
}

// WhoAmI describes the caller's key, and the tenant in which it acts.
func (s *Service) WhoAmI(ctx context.Context, p Principal, _ *apiv1.WhoAmIRequest) (*apiv1.WhoAmIResponse, error) {
	key, err := s.findKey(ctx, p.TenantID, p.KeyID)
	if err != nil {
		return nil, err
	}
	tenant, err := s.findTenant(ctx, p.TenantID)
	if err != nil {
		return nil, err
	}
	return &apiv1.WhoAmIResponse{Key: withState(key), Tenant: tenant}, nil
}

// resolve returns a principal from the cache, or else calls read and caches the result.
func (s *Service) resolve(l lookup, read func() (Principal, error)) (Principal, error) {
	now := time.Now()
	s.mu.RLock()
	entry, epoch := s.cache[l], s.epoch
	s.mu.RUnlock()
	if !now.Before(entry.until) {
		p, err := read()
		if err != nil {
			return Principal{}, err
		}
		entry = cached{p, now.Add(KeyCache)}
		s.mu.Lock()
		if len(s.cache) >= CachedKeys {
			clear(s.cache)
		}
		if s.epoch == epoch {
			l.tenant = strings.Clone(l.tenant) // it may be part of a large header
			s.cache[l] = entry
		}
		s.mu.Unlock()
	}
	if err := entry.principal.checkExpiry(now); err != nil {
		return Principal{}, err
	}
	return entry.principal, nil
}

// principal returns a key's rights and limits in the tenant that its caller asked for.
func (s *Service) principal(ctx context.Context, key *apiv1.Key, tenantName string) (Principal, error) {
	if key.GetState() != apiv1.KeyState_KEY_STATE_ACTIVE {
		return Principal{}, fault.New(fault.Unauthorized,
			"the API key %q was revoked; ask an admin for a new one", key.GetName())
	}
	p, err := rightsOf(key)
	if err != nil {
		return Principal{}, err
	}
	tenant, err := s.findTenant(ctx, p.TenantID)
	if err != nil {
		return Principal{}, err
	}
	if name := cleanTenantName(tenantName); name != "" && name != tenant.GetId() && name != tenant.GetName() {
		// This check comes first, so that the caller cannot learn whether that tenant exists.
		if !p.Owner {
			return Principal{}, fault.New(fault.Forbidden,
				"the API key %q belongs to the tenant %q, and only an owner key may act in another",
				p.Name, tenant.GetName())
		}
		tenant, err = s.findTenant(ctx, name)
		if err != nil {
			return Principal{}, err
		}
	}
	p.TenantID = tenant.GetId()
	p.MaxWaiting = int(tenant.GetMaxWaiting())
	p.enqueueRate = tenant.GetEnqueueRate()
	return p, nil
}

// findKey finds a key that may act in a tenant: one of the tenant's own, or an owner key.
func (s *Service) findKey(ctx context.Context, tenantID, keyID string) (*apiv1.Key, error) {
	for _, home := range []string{tenantID, s.defaultTenant} {
		record, err := s.loadKey(ctx, home, keyID)
		if key := record.GetKey(); err != nil || key != nil && (home == tenantID || key.GetOwner()) {
			return key, err
		}
	}
	return nil, fault.New(fault.Unauthorized, "the tenant has no API key %.16q", keyID)
}

// loadKey returns an empty record if there is none.
func (s *Service) loadKey(ctx context.Context, tenantID, keyID string) (*recordv1.Key, error) {
	record := new(recordv1.Key)
	_, err := macrecord.Read(ctx, s.keys, s.store, store.PartitionOf(tenantID), keysOf(tenantID)+keyID, record)
	return record, err
}

// clearAllCaches makes every gateway read its principals again. Call it after a failed commit
// too, because a commit whose reply was lost may have been applied.
func (s *Service) clearAllCaches() {
	s.clearCache()
	s.store.Publish(store.System, store.Hint{Topic: changedTopic})
}

func (s *Service) clearCache() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.epoch++
	clear(s.cache)
}
