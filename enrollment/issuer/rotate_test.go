package issuer

import (
	"testing"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/internal/store/rekey"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// rotate takes all three phases of a rotation.
func (s *site) rotate() {
	expect.Must(s.keys.Rotate(s.keys.Generation(), nil))
	expect.Must(s.keys.Rotate(s.keys.Generation(), nil))
	mover := &rekey.Mover{Store: s.store, Keys: s.keys, Rules: []rekey.Rule{fleet.RekeyRule(s.keys)}}
	expect.OK(mover.MoveAll(s.ctx))
	expect.Must(s.keys.Rotate(s.keys.Generation(), nil))
}

func (s *site) editAgent(h *host, edit func(*recordv1.Agent)) {
	record, server := expect.Must(s.fleet.Record(s.ctx, tenantID, h.id.ServerID)), fleet.Server{TenantID: tenantID, ID: h.id.ServerID}
	edit(record)
	expect.OK(store.Update(s.ctx, s.store, server.Partition(), func(tx *store.Txn) error {
		tx.Save(server.Key(), record)
		return nil
	}))
}

func TestATokenAndItsUsesOutlastRotations(t *testing.T) {
	t.Parallel()
	run(t, func(t *testing.T, s *site) {
		token, thief := s.token(&apiv1.CreateTokenRequest{Uses: 2}), s.gateway(s.store)
		h := s.reserved(token)
		before := h.id
		s.rotate()
		s.rotate()
		if expect.OK(h.enroll(s, token)); h.id.AgentID != before.AgentID || h.id.ServerID != before.ServerID {
			t.Errorf("the same host was %v, and is %v", before, h.id)
		}
		s.bound(token)
		if err := newHost().enroll(s, thief.token(nil)); err == nil {
			t.Error("a token that was stored under a retired secret works")
		}
	})
}

func TestARetiredCAsKeyGetsNoCertificate(t *testing.T) {
	t.Parallel()
	run(t, func(t *testing.T, s *site) {
		token, thief := s.token(&apiv1.CreateTokenRequest{Uses: 3}), s.gateway(s.store)
		victim, fromV010, current := s.bound(token), s.bound(token), s.bound(token)
		s.editAgent(fromV010, func(r *recordv1.Agent) { r.IdentityMac = nil })
		all := func(store.Record) (bool, error) { return true, nil }
		expect.OK(store.Prune(s.ctx, s.store, store.PartitionOf(tenantID), reservationsOf(victim.id.TokenID), all))
		s.rotate()

		// The thief can write to the store too.
		forger := newHost()
		forger.id = victim.id
		forger.id.Key = signing.PublicKey(forger.key)
		s.editAgent(victim, func(r *recordv1.Agent) {
			r.IdentityKey = forger.id.Key
			r.IdentityMac = nil
		})
		s.rotate()
		var err error
		_, forger.cert, err = thief.keys.Issue(forger.id, forger.csr, day, nil)
		expect.OK(err)
		wantRefusal(t, forger.renew(s), "unrecognised")
		if events := s.events(audit.AgentUnrecognised); len(events) > 0 {
			t.Errorf("the thief wrote %v", events)
		}
		expect.OK(fromV010.renew(s))
		expect.OK(current.renew(s))
	})
}
