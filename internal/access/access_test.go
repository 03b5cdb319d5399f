package access

import (
	"bytes"
	"context"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/boltstore"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing/keyring"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

const (
	viewer = apiv1.Role_ROLE_VIEWER
	admin  = apiv1.Role_ROLE_ADMIN
)

func newKeyring(t *testing.T) *keyring.Keyring {
	dir := t.TempDir()
	expect.Must(keyring.Init(dir))
	return expect.Must(keyring.Open(dir, nil))
}

type site struct {
	*Service
	ctx      context.Context
	ownerKey string
	owner    Principal
}

// run gives a test a fresh installation, and a clock that moves only when it sleeps.
func run(t *testing.T, test func(*testing.T, *site)) {
	synctest.Test(t, func(t *testing.T) {
		db := expect.Must(boltstore.Open(filepath.Join(t.TempDir(), "db")))
		defer db.Close()
		s := &site{Service: New(db, newKeyring(t)), ctx: t.Context()}
		defer s.Close()
		s.ownerKey = expect.Must(s.Bootstrap(s.ctx))
		s.owner = expect.Must(s.Authenticate(s.ctx, s.ownerKey, ""))
		test(t, s)
	})
}

func (s *site) key(by Principal, req *apiv1.CreateKeyRequest) (Principal, string) {
	req.Name = "k"
	secret := expect.Must(s.CreateKey(s.ctx, by, req)).GetSecret()
	return expect.Must(s.Authenticate(s.ctx, secret, "")), secret
}

// tenant makes a tenant, and returns the owner acting in it.
func (s *site) tenant(name string) Principal {
	expect.Must(s.CreateTenant(s.ctx, s.owner, &apiv1.CreateTenantRequest{Name: name}))
	return expect.Must(s.Authenticate(s.ctx, s.ownerKey, name))
}

func (s *site) revoke(by Principal, id string) error {
	return expect.Err(s.RevokeKey(s.ctx, by, &apiv1.RevokeKeyRequest{Id: id}))
}

func (s *site) listed(p Principal) (keys []*apiv1.Key) {
	for req := (&apiv1.ListKeysRequest{PageSize: 2}); ; {
		page := expect.Must(s.ListKeys(s.ctx, p, req))
		keys = append(keys, page.GetKeys()...)
		if req.PageToken = page.GetNextPageToken(); req.PageToken == "" {
			return keys
		}
	}
}

// watched is a store whose hints are lost, and which calls a test back after a read.
type watched struct {
	store.Store
	afterGet func(key string)
}

func (watched) Subscribe(store.Partition, string, func(store.Wake)) func() { return func() {} }

func (w watched) Get(ctx context.Context, p store.Partition, keys ...string) ([]store.Record, error) {
	defer w.afterGet(keys[0])
	return w.Store.Get(ctx, p, keys...)
}

func TestGatewaysThatBootstrapTogetherShareOneTenant(t *testing.T) {
	ctx, keys := t.Context(), newKeyring(t)
	db := expect.Must(boltstore.Open(filepath.Join(t.TempDir(), "db")))
	defer db.Close()
	var wg sync.WaitGroup
	for range 4 {
		wg.Go(func() {
			s := New(db, keys)
			defer s.Close()
			p := expect.Must(s.Authenticate(ctx, expect.Must(s.Bootstrap(ctx)), "default"))
			if !p.Owner || p.Role != admin || p.MaxWaiting != WaitingJobs || !slices.Equal(expect.Must(s.Tenants(ctx)), []string{s.DefaultTenant()}) {
				t.Errorf("got %+v", p)
			}
		})
	}
	wg.Wait()
	stranger := New(db, newKeyring(t))
	defer stranger.Close()
	expect.Fault(t, expect.Err(stranger.Bootstrap(ctx)), fault.WrongState, "another installation")
}

func TestEachBadKeyHasItsOwnError(t *testing.T) {
	run(t, func(t *testing.T, s *site) {
		short, expired := s.key(s.owner, &apiv1.CreateKeyRequest{Role: viewer, Ttl: durationpb.New(KeyCache / 2)})
		_, revoked := s.key(s.owner, &apiv1.CreateKeyRequest{Role: viewer})
		if err := s.revoke(s.owner, revoked); err != nil {
			t.Fatal(err)
		}
		expect.Must(s.Authenticate(s.ctx, expired, ""))
		time.Sleep(KeyCache / 2) // it is still cached
		for want, key := range map[string]string{
			"is needed": "", "mistyped": s.ownerKey[:40], "does not know": newSecret(expect.Must(parseSecret(s.ownerKey)).tenant).text(),
			"expired at": expired, "was revoked": revoked,
		} {
			expect.Fault(t, expect.Err(s.Authenticate(s.ctx, key, "")), fault.Unauthorized, want)
		}
		expect.Fault(t, expect.Err(s.Principal(s.ctx, short.TenantID, short.KeyID)), fault.Unauthorized, "expired at")
		states := map[apiv1.KeyState]bool{}
		for _, key := range s.listed(s.owner) {
			states[key.GetState()] = true
		}
		if len(states) != 3 {
			t.Errorf("the list shows the states %v", states)
		}
		expect.Must(s.Authenticate(s.ctx, "\uFEFF"+s.ownerKey+"\r\n", ""))
	})
}

func TestARevocationReachesEveryGateway(t *testing.T) {
	run(t, func(t *testing.T, s *site) {
		reads := 0
		hinted, deaf := New(s.store, s.keys), New(watched{s.store, func(string) { reads++ }}, s.keys)
		defer hinted.Close()
		p, key := s.key(s.owner, &apiv1.CreateKeyRequest{Role: viewer})
		expect.Must(hinted.Authenticate(s.ctx, key, ""))
		expect.Must(hinted.Principal(s.ctx, p.TenantID, p.KeyID))
		expect.Must(deaf.Authenticate(s.ctx, key, ""))
		reads = 0
		if expect.Must(deaf.Authenticate(s.ctx, key, "")); reads != 0 {
			t.Error("a known key was read from the store again")
		}
		if err := s.revoke(s.owner, p.KeyID); err != nil {
			t.Fatal(err)
		}
		synctest.Wait()
		expect.Fault(t, expect.Err(hinted.Authenticate(s.ctx, key, "")), fault.Unauthorized, "revoked")
		expect.Fault(t, expect.Err(hinted.Principal(s.ctx, p.TenantID, p.KeyID)), fault.Unauthorized, "revoked")
		time.Sleep(KeyCache)
		expect.Fault(t, expect.Err(deaf.Authenticate(s.ctx, key, "")), fault.Unauthorized, "revoked")
	})
}

func TestAKeyThatIsRevokedWhileItIsReadIsNotCached(t *testing.T) {
	run(t, func(t *testing.T, s *site) {
		p, key := s.key(s.owner, &apiv1.CreateKeyRequest{Role: viewer})
		var gateway *Service
		gateway = New(watched{s.store, func(key string) {
			if strings.HasPrefix(key, tenantsByID) {
				expect.Must(gateway.RevokeKey(s.ctx, s.owner, &apiv1.RevokeKeyRequest{Id: p.KeyID}))
			}
		}}, s.keys)
		expect.Must(gateway.Authenticate(s.ctx, key, ""))
		expect.Fault(t, expect.Err(gateway.Authenticate(s.ctx, key, "")), fault.Unauthorized, "revoked")
	})
}

func TestOnlyAnOwnerCrossesTenants(t *testing.T) {
	run(t, func(t *testing.T, s *site) {
		inAcme := s.tenant("Acme")
		acme, acmeKey := s.key(inAcme, &apiv1.CreateKeyRequest{Role: admin})
		home, _ := s.key(s.owner, &apiv1.CreateKeyRequest{Role: admin})
		for _, name := range []string{"", "ACME", acme.TenantID} {
			if p := expect.Must(s.Authenticate(s.ctx, acmeKey, name)); p.TenantID != inAcme.TenantID || p.TenantID == s.DefaultTenant() || p.Owner {
				t.Errorf("in %q: %+v", name, p)
			}
		}
		for _, name := range []string{"default", s.DefaultTenant(), "no-such"} {
			expect.Fault(t, expect.Err(s.Authenticate(s.ctx, acmeKey, name)), fault.Forbidden, "only an owner")
		}
		expect.Fault(t, expect.Err(s.Authenticate(s.ctx, s.ownerKey, "no-such")), fault.NotFound, "no tenant")
		expect.Fault(t, expect.Err(s.Principal(s.ctx, acme.TenantID, home.KeyID)), fault.Unauthorized, "no API key")
		expect.Fault(t, s.revoke(acme, home.KeyID), fault.NotFound, "")
		expect.Fault(t, expect.Err(s.ListTenants(s.ctx, home, nil)), fault.Forbidden, "owner")
		expect.Fault(t, expect.Err(s.CreateTenant(s.ctx, home, &apiv1.CreateTenantRequest{Name: "x"})), fault.Forbidden, "owner")
		expect.Fault(t, expect.Err(s.UpdateTenant(s.ctx, acme, &apiv1.UpdateTenantRequest{Name: "acme"})), fault.Forbidden, "owner")
		if keys := s.listed(acme); len(keys) != 1 || keys[0].GetCreatedBy() != "key:admin/"+s.owner.KeyID {
			t.Errorf("acme sees %v", keys)
		}
		later := expect.Must(s.Principal(s.ctx, acme.TenantID, s.owner.KeyID))
		if me := expect.Must(s.WhoAmI(s.ctx, later, nil)); !me.GetKey().GetOwner() || me.GetTenant().GetName() != "acme" {
			t.Errorf("the owner in acme is %v", me)
		}
	})
}

func TestAKeyNeverMakesOrManagesAStrongerOne(t *testing.T) {
	run(t, func(t *testing.T, s *site) {
		whole, _ := s.key(s.owner, &apiv1.CreateKeyRequest{Role: admin})
		anyAgent, _ := s.key(s.owner, &apiv1.CreateKeyRequest{Role: viewer, CommandTypes: []string{"PING"}})
		anyCommand, _ := s.key(s.owner, &apiv1.CreateKeyRequest{Role: viewer, Selector: "env=dev"})
		shell, _ := s.key(s.owner, &apiv1.CreateKeyRequest{Role: viewer, Selector: "env=dev", CommandTypes: []string{"SHELL"}})
		parent, _ := s.key(whole, &apiv1.CreateKeyRequest{Role: admin, Selector: "env=dev", CommandTypes: []string{"ping", "QUERY"}, Ttl: durationpb.New(time.Hour)})
		child, _ := s.key(parent, &apiv1.CreateKeyRequest{Role: viewer, Selector: "tier=web"})
		if err := child.MayOrder("PING"); err != nil || !child.MaySee(map[string]string{"env": "dev", "tier": "web"}) || !child.ExpiresAt.Equal(parent.ExpiresAt) || !child.Restricted() || whole.Restricted() {
			t.Errorf("the child is %+v: %v", child, err)
		}
		expect.Fault(t, child.MayOrder("SHELL"), fault.Forbidden, "only PING, QUERY")
		if child.MaySee(map[string]string{"env": "prod", "tier": "web"}) {
			t.Error("the key sees an agent that its maker does not")
		}
		for _, c := range []struct {
			by  Principal
			req *apiv1.CreateKeyRequest
		}{
			{child, &apiv1.CreateKeyRequest{Role: admin}},
			{parent, &apiv1.CreateKeyRequest{Role: viewer, CommandTypes: []string{"SHELL"}}},
			{parent, &apiv1.CreateKeyRequest{Role: viewer, Ttl: durationpb.New(2 * time.Hour)}},
			{whole, &apiv1.CreateKeyRequest{Owner: true}},
		} {
			c.req.Name = "k"
			expect.Fault(t, expect.Err(s.CreateKey(s.ctx, c.by, c.req)), fault.Forbidden, "")
		}
		for _, pair := range [][2]Principal{{parent, whole}, {parent, anyAgent}, {parent, anyCommand}, {parent, shell}, {anyAgent, parent}, {whole, s.owner}} {
			expect.Fault(t, s.revoke(pair[0], pair[1].KeyID), fault.NotFound, "")
		}
		if len(s.listed(parent)) != 2 || len(s.listed(whole)) != 6 || len(s.listed(s.owner)) != 7 || s.revoke(parent, child.KeyID) != nil {
			t.Error("a key lists and revokes exactly those within its rights")
		}
	})
}

func TestBadRequestsChangeNothing(t *testing.T) {
	run(t, func(t *testing.T, s *site) {
		inAcme := s.tenant("acme")
		for field, req := range map[string]*apiv1.CreateKeyRequest{
			"name":          {Name: "a\nb", Role: viewer},
			"role":          {Name: "k"},
			"selector":      {Name: "k", Role: viewer, Selector: "a in"},
			"command_types": {Name: "k", Role: viewer, CommandTypes: []string{"PING,SHELL"}},
			"ttl":           {Name: "k", Role: viewer, Ttl: durationpb.New(0)},
			"owner":         {Name: "k", Owner: true, Selector: "a"},
		} {
			expect.Fault(t, expect.Err(s.CreateKey(s.ctx, s.owner, req)), fault.InvalidArgs, field+":")
		}
		expect.Fault(t, expect.Err(s.CreateKey(s.ctx, inAcme, &apiv1.CreateKeyRequest{Name: "k", Owner: true})), fault.InvalidArgs, "default tenant")
		for name, code := range map[string]fault.Code{"ACME": fault.Conflict, "default": fault.Conflict, "a/b": fault.InvalidArgs, inAcme.TenantID: fault.InvalidArgs} {
			expect.Fault(t, expect.Err(s.CreateTenant(s.ctx, s.owner, &apiv1.CreateTenantRequest{Name: name})), code, "name")
		}
		first := expect.Must(s.ListTenants(s.ctx, s.owner, &apiv1.ListTenantsRequest{PageSize: 1}))
		second := expect.Must(s.ListTenants(s.ctx, s.owner, &apiv1.ListTenantsRequest{PageSize: 1, PageToken: first.GetNextPageToken()}))
		if len(s.listed(s.owner)) != 1 || second.GetNextPageToken() != "" || first.GetTenants()[0].GetId() >= second.GetTenants()[0].GetId() {
			t.Errorf("the tenants are %v and %v", first, second)
		}
	})
}

func TestAnOwnerKeyAlwaysRemains(t *testing.T) {
	run(t, func(t *testing.T, s *site) {
		s.key(s.owner, &apiv1.CreateKeyRequest{Owner: true, Ttl: durationpb.New(time.Hour)})
		expect.Fault(t, s.revoke(s.owner, s.owner.KeyID), fault.WrongState, "last owner key")

		// The second owner is revoked just after the first one's revocation saw it.
		second, secondKey := s.key(s.owner, &apiv1.CreateKeyRequest{Owner: true})
		racing := New(watched{s.store, func(key string) {
			if key == lastingOwners+second.KeyID {
				expect.Must(s.RevokeKey(s.ctx, s.owner, &apiv1.RevokeKeyRequest{Id: secondKey}))
			}
		}}, s.keys)
		expect.Fault(t, expect.Err(racing.RevokeKey(s.ctx, second, &apiv1.RevokeKeyRequest{Id: s.owner.KeyID})), fault.WrongState, "last owner key")
		expect.Must(s.Authenticate(s.ctx, s.ownerKey, ""))
	})
}

func TestATenantsLimitsBindItAlone(t *testing.T) {
	run(t, func(t *testing.T, s *site) {
		s.tenant("acme")
		limit := func(req *apiv1.UpdateTenantRequest) Principal {
			req.Name = "acme"
			expect.Must(s.UpdateTenant(s.ctx, s.owner, req))
			return expect.Must(s.Authenticate(s.ctx, s.ownerKey, "acme"))
		}
		admitted := func(p Principal) (n int) {
			for n < 50_000 && expect.Err(s.Charge(p)) == nil {
				n++
			}
			return n
		}
		limit(&apiv1.UpdateTenantRequest{MaxWaiting: proto.Uint32(7)})
		acme := limit(&apiv1.UpdateTenantRequest{EnqueueRate: proto.Uint32(10)})
		if n := admitted(acme); n != 10 || acme.MaxWaiting != 7 || admitted(s.owner) != 50_000 {
			t.Errorf("%d were admitted for %+v", n, acme)
		}
		err := expect.Err(s.Charge(acme))
		expect.Fault(t, err, fault.LimitExceeded, "10 jobs a second")
		if time.Sleep(fault.From(err).RetryAfter()); admitted(acme) != 1 {
			t.Error("the wait that the error names does not earn one job")
		}
		acme = limit(&apiv1.UpdateTenantRequest{EnqueueRate: proto.Uint32(30)})
		admitted(acme)
		if time.Sleep(time.Minute); admitted(acme) != 30 || admitted(limit(&apiv1.UpdateTenantRequest{EnqueueRate: proto.Uint32(0)})) != 50_000 {
			t.Error("a changed rate does not apply")
		}
	})
}

func TestTheStoreNeitherShowsNorMakesAKey(t *testing.T) {
	run(t, func(t *testing.T, s *site) {
		p, key := s.key(s.owner, &apiv1.CreateKeyRequest{Role: viewer})
		partition, name := store.PartitionOf(p.TenantID), keysOf(p.TenantID)+p.KeyID
		value, given := expect.Must(s.store.Get(s.ctx, partition, name))[0].Value, expect.Must(parseSecret(key))
		if bytes.Contains(value, given.random[:]) || bytes.Contains(value, []byte(key)) {
			t.Error("the store holds the key")
		}
		record := expect.Must(s.loadKey(s.ctx, p.TenantID, p.KeyID))
		record.Key.Role = admin
		promoted := append(expect.Must(proto.Marshal(&recordv1.Key{Key: record.Key, Hash: record.Hash})), value[len(value)-32:]...)
		if err := store.Update(s.ctx, s.store, partition, func(tx *store.Txn) error { tx.Put(name, promoted); return nil }); err != nil {
			t.Fatal(err)
		}
		time.Sleep(KeyCache)
		expect.Fault(t, expect.Err(s.Authenticate(s.ctx, key, "")), fault.InvalidSignature, "not written by a gateway")
		if len(s.listed(s.owner)) != 1 {
			t.Error("the forged record is listed, or hides the true one")
		}
	})
}

func TestEachChangeIsLoggedOnceWithItsActor(t *testing.T) {
	run(t, func(t *testing.T, s *site) {
		acme := s.tenant("acme")
		p, key := s.key(acme, &apiv1.CreateKeyRequest{Role: viewer})
		for range 2 {
			expect.Must(s.UpdateTenant(s.ctx, s.owner, &apiv1.UpdateTenantRequest{Name: "acme", MaxWaiting: proto.Uint32(5)}))
			expect.Must(s.RevokeKey(s.ctx, acme, &apiv1.RevokeKeyRequest{Id: key}))
		}
		var types []string
		for partition := range store.Partition(store.Partitions) {
			events, _, err := s.store.Events(s.ctx, partition, 0, 100)
			for _, stored := range expect.Must(events, err) {
				e := new(apiv1.Event)
				if err := proto.Unmarshal(stored.Data, e); err != nil || bytes.Contains(stored.Data, []byte(secretPrefix)) {
					t.Errorf("%v: %v", e, err)
				}
				if e.GetTenantId() == p.TenantID && e.GetActor() == s.owner.Actor() {
					types = append(types, e.GetType())
				}
			}
		}
		if slices.Sort(types); !slices.Equal(types, []string{"KEY_CREATED", "KEY_REVOKED", "TENANT_CHANGED", "TENANT_CREATED"}) {
			t.Errorf("got %v", types)
		}
	})
}

func FuzzParseSecret(f *testing.F) {
	f.Add(secret{}.text())
	f.Add(secretPrefix)
	f.Fuzz(func(t *testing.T, text string) {
		s, err := parseSecret(text)
		if err != nil {
			expect.Fault(t, err, fault.Unauthorized, "API key")
		} else if !strings.Contains(strings.Join(strings.Fields(text), ""), s.text()) {
			t.Fatalf("%q reads as %q", text, s.text())
		}
	})
}
