package access

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// storeLog is an audit log that has all its events in the store. Every search ends with err.
type storeLog struct {
	store.Store
	err error
}

func (l storeLog) Search(
	ctx context.Context, p store.Partition, _ time.Time, filter audit.Filter, each func(*apiv1.Event),
) error {
	events, _, err := l.Events(ctx, p, 0, 10_000)
	for _, stored := range expect.Must(events, err) {
		if e := filter.Match(stored.Data); e != nil {
			each(e)
		}
	}
	return l.err
}

// tokenMakers records whose tokens were to be revoked, as TENANT/KEY.
type tokenMakers map[string]bool

func (m tokenMakers) RevokeMadeBy(
	_ context.Context, p Principal, keys map[string]bool, _ []*apiv1.Event, _ *apiv1.Revocation,
) error {
	for id := range keys {
		m[p.TenantID+"/"+id] = true
	}
	return nil
}

func (s *site) revoker() Revoker {
	return Revoker{Access: s.Service, Tokens: tokenMakers{}, Log: storeLog{Store: s.store}}
}

func (s *site) revokeAll(r Revoker, by Principal, id string) (*apiv1.Revocation, error) {
	key, err := r.Revoke(s.ctx, by, &apiv1.RevokeKeyRequest{Id: id, Descendants: true})
	return key.GetRevocation(), err
}

func (s *site) child(by Principal) Principal {
	p, _ := s.key(by, &apiv1.CreateKeyRequest{Role: admin})
	return p
}

func (s *site) childOwner(by Principal) Principal {
	p, _ := s.key(by, &apiv1.CreateKeyRequest{Owner: true})
	return p
}

func (s *site) wantWorking(t *testing.T, want bool, keys ...Principal) {
	t.Helper()
	for i, p := range keys {
		if _, err := s.Principal(s.ctx, p.TenantID, p.KeyID); (err == nil) != want {
			t.Errorf("key %d should work: %v, and gives %v", i, want, err)
		}
	}
}

func wantListed(t *testing.T, r *apiv1.Revocation, keys ...Principal) {
	t.Helper()
	for _, p := range keys {
		if !slices.ContainsFunc(r.GetKeys(), func(d *apiv1.Descendant) bool { return d.GetId() == p.KeyID }) {
			t.Errorf("key %s is not listed", p.KeyID)
		}
	}
	if len(r.GetKeys()) != len(keys) || int(r.GetKeyCount()) != len(keys) {
		t.Errorf("got %v, want %d keys", r, len(keys))
	}
}

func TestAnOwnerKeysDescendantsAreRevokedInEveryTenantWithAnEventEach(t *testing.T) {
	run(t, func(t *testing.T, s *site) {
		acme, stolen := s.tenant("acme"), s.childOwner(s.owner)
		backdoor := s.childOwner(stolen)
		inAcme := s.child(expect.Must(s.Principal(s.ctx, acme.TenantID, backdoor.KeyID)))
		grandchild, innocent := s.child(inAcme), s.child(acme)
		expect.OK(s.revoke(s.owner, stolen.KeyID))

		r := s.revoker()
		expect.Fault(t, expect.Err(s.revokeAll(r, acme, backdoor.KeyID)), fault.NotFound, "no API key")
		for range 2 {
			wantListed(t, expect.Must(s.revokeAll(r, s.owner, stolen.KeyID)), backdoor, inAcme, grandchild)
		}
		s.wantWorking(t, false, stolen, backdoor, inAcme, grandchild)
		s.wantWorking(t, true, s.owner, innocent)
		if makers := r.Tokens.(tokenMakers); !makers[acme.TenantID+"/"+stolen.KeyID] || makers[acme.TenantID+"/"+innocent.KeyID] {
			t.Errorf("the tokens of %v were revoked", makers)
		}
		events := 0
		for _, tenant := range []string{s.owner.TenantID, acme.TenantID} {
			filter := audit.Filter{TenantID: tenant, Types: []string{audit.KeyRevoked}}
			expect.OK(r.Log.Search(s.ctx, store.PartitionOf(tenant), time.Time{}, filter, func(*apiv1.Event) { events++ }))
		}
		if events != 4 {
			t.Errorf("%d events for 4 keys", events)
		}
	})
}

func TestTheAuditLogLinksKeysWhoseMakersRecordIsGone(t *testing.T) {
	run(t, func(t *testing.T, s *site) {
		stolen := s.child(s.owner)
		link := s.child(stolen)
		hidden := s.child(link)
		expect.OK(errors.Join(s.revoke(stolen, link.KeyID), s.revoke(s.owner, stolen.KeyID)))
		time.Sleep(time.Hour)
		expect.OK(s.Prune(s.ctx, store.PartitionOf(s.owner.TenantID), time.Now()))

		r := s.revoker()
		r.Log = storeLog{s.store, errors.New("a file is missing")}
		answer := expect.Must(s.revokeAll(r, s.owner, stolen.KeyID))
		wantListed(t, answer, hidden)
		s.wantWorking(t, false, hidden)
		if !strings.Contains(strings.Join(answer.GetWarnings(), ""), "a file is missing") {
			t.Errorf("the warnings are %q", answer.GetWarnings())
		}
		expect.Fault(t, expect.Err(s.revokeAll(r, s.owner, "0123456789abcdef")), fault.NotFound, "no API key")
	})
}

func TestRevokingDescendantsNeedsTheRightsOfTheKey(t *testing.T) {
	run(t, func(t *testing.T, s *site) {
		target := s.child(s.owner)
		narrow, _ := s.key(s.owner, &apiv1.CreateKeyRequest{Role: admin, Selector: "env=test"})
		made := s.child(target)
		for _, by := range []Principal{narrow, s.child(s.tenant("acme"))} {
			expect.Fault(t, expect.Err(s.revokeAll(s.revoker(), by, target.KeyID)), fault.NotFound, "no API key")
		}
		s.wantWorking(t, true, target, made)
	})
}

func TestTheLastOwnerIsNotLockedOut(t *testing.T) {
	run(t, func(t *testing.T, s *site) {
		thiefs, successor := s.childOwner(s.owner), s.childOwner(s.owner)
		brief, _ := s.key(s.owner, &apiv1.CreateKeyRequest{Owner: true, Ttl: durationpb.New(time.Hour)})
		// The last owner key is not in the first commit, so that commit would succeed.
		revoked := []Principal{thiefs, brief, s.childOwner(thiefs)}
		for range RevocationCommit {
			revoked = append(revoked, s.child(s.owner))
		}
		for _, by := range []Principal{s.owner, brief} {
			expect.Fault(t, expect.Err(s.revokeAll(s.revoker(), by, s.owner.KeyID)), fault.WrongState, "last owner key")
		}
		s.wantWorking(t, true, s.owner, thiefs, successor, brief)

		before := s.child(successor)
		answer := expect.Must(s.revokeAll(s.revoker(), successor, s.owner.KeyID))
		wantListed(t, answer, revoked...)
		s.wantWorking(t, false, s.owner, thiefs, brief)
		s.wantWorking(t, true, successor, before, s.child(before))
		if !strings.Contains(strings.Join(answer.GetWarnings(), ""), "spared") {
			t.Errorf("the warnings are %q", answer.GetWarnings())
		}
	})
}

// hookedStore calls a function before each commit.
type hookedStore struct {
	store.Store
	before func()
}

func (s hookedStore) Commit(ctx context.Context, c store.Commit) error {
	s.before()
	return s.Store.Commit(ctx, c)
}

func TestAKeyThatIsMadeWhileItsMakerIsRevokedIsNotHandedOut(t *testing.T) {
	run(t, func(t *testing.T, s *site) {
		acme, stolen := s.tenant("acme"), s.childOwner(s.owner)
		inAcme := expect.Must(s.Principal(s.ctx, acme.TenantID, stolen.KeyID))
		racing := New(hookedStore{s.store, func() { expect.Must(s.revokeAll(s.revoker(), s.owner, stolen.KeyID)) }}, s.keys)
		defer racing.Close()
		_, err := racing.CreateKey(s.ctx, inAcme, &apiv1.CreateKeyRequest{Name: "escaped", Role: admin})
		expect.Fault(t, err, fault.Unauthorized, "was revoked")
		if keys := s.listed(acme); len(keys) != 1 || !isRevoked(keys[0]) {
			t.Errorf("the keys are %v", keys)
		}
	})
}

func TestAChainOfNewKeysCannotOutrunARevocation(t *testing.T) {
	run(t, func(t *testing.T, s *site) {
		const enough = 20
		chain := []Principal{s.child(s.owner)}
		// Before each commit of the revocation, the thief makes a key with the newest one.
		r := s.revoker()
		r.Access = New(hookedStore{s.store, func() {
			created, err := s.CreateKey(s.ctx, chain[len(chain)-1], &apiv1.CreateKeyRequest{Name: "next", Role: admin})
			if err == nil && len(chain) < enough {
				chain = append(chain, expect.Must(s.Authenticate(s.ctx, created.GetSecret(), "")))
			}
		}}, s.keys)
		defer r.Access.Close()
		expect.Must(s.revokeAll(r, s.owner, chain[0].KeyID))
		s.wantWorking(t, false, chain...)
		if len(chain) != 2 {
			t.Errorf("the chain grew to %d keys, and should have ended with the first commit", len(chain))
		}
	})
}
