package issuer

import (
	"crypto/x509"
	"math/big"
	"testing"
	"time"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func TestAnAgentThatLostItsNewCertificateRenewsWithTheOld(t *testing.T) {
	t.Parallel()
	run(t, func(t *testing.T, s *site) {
		h := s.bound(s.token(nil))
		old, waits := *h, map[time.Duration]bool{}
		for range 5 {
			last := h.cert
			*h = old
			expect.OK(h.renew(s))
			waits[h.renewAfter] = true
			if time.Until(h.cert.NotAfter) != day || h.renewAfter < day*2/5 || h.renewAfter > day*3/5 ||
				h.cert.SerialNumber.Cmp(last.SerialNumber) <= 0 || h.id.URI().String() != old.id.URI().String() {
				t.Errorf("%s until %s, to be renewed after %s", h.id.URI(), h.cert.NotAfter, h.renewAfter)
			}
		}
		events := s.events(audit.CertificateIssued)
		if len(waits) == 1 || len(events) != 5 || events[4].GetDetails()["serial"] != h.cert.SerialNumber.Text(16) {
			t.Errorf("waits %v, events %v", waits, events)
		}
	})
}

func TestARenewalPassesTheSerialOfAGatewayWithAFastClock(t *testing.T) {
	t.Parallel()
	run(t, func(t *testing.T, s *site) {
		h := s.bound(s.token(nil))
		server, record := fleet.Server{TenantID: tenantID, ID: h.id.ServerID}, expect.Must(s.fleet.Record(s.ctx, tenantID, h.id.ServerID))
		ahead := new(big.Int).Lsh(h.cert.SerialNumber, 1)
		record.CertificateSerial = ahead.Bytes()
		expect.OK(store.Update(s.ctx, s.store, server.Partition(), func(tx *store.Txn) error { tx.Save(server.Key(), record); return nil }))
		if expect.OK(h.renew(s)); h.cert.SerialNumber.Cmp(ahead) <= 0 {
			t.Errorf("%x would be refused after %x", h.cert.SerialNumber, ahead)
		}
	})
}

func TestAHostThatWasOffComesBackWithinTheWindow(t *testing.T) {
	t.Parallel()
	run(t, func(t *testing.T, s *site) {
		token := s.token(&apiv1.CreateTokenRequest{Uses: 3})
		back, neverConnected, tooLate := s.bound(token), s.reserved(token), s.bound(token)
		s.rotate()
		time.Sleep(EnrolmentCertificate + window)
		for _, h := range []*host{back, neverConnected} {
			expect.OK(h.renew(s))
			expect.Must(h.cert.Verify(x509.VerifyOptions{Roots: s.keys.ClientCAs(), KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}}))
			expect.Must(s.fleet.Record(s.ctx, tenantID, h.id.ServerID))
		}
		time.Sleep(time.Second)
		wantRefusal(t, tooLate.renew(s), "expired")
	})
}

func TestOnlyALiveAgentsOwnKeyRenews(t *testing.T) {
	t.Parallel()
	run(t, func(t *testing.T, s *site) {
		token := s.token(&apiv1.CreateTokenRequest{Uses: 3})
		live, revoked, gone := s.bound(token), s.bound(token), s.bound(token)
		expect.Must(s.fleet.Revoke(s.ctx, fleet.Caller{TenantID: tenantID}, &apiv1.RevokeAgentRequest{Name: revoked.id.AgentID}))
		expect.Must(s.fleet.Decommission(s.ctx, fleet.Caller{TenantID: tenantID}, gone.id.AgentID))
		wantRefusal(t, revoked.renew(s), "revoked")
		wantRefusal(t, gone.renew(s), "revoked")
		expect.Fault(t, live.renew(newSite(t)), fault.Unauthorized, "not issued by this installation")
		copier := newHost()
		copier.cert = live.cert
		expect.Fault(t, copier.renew(s), fault.InvalidSignature, "identity key")

		// Not even the CA's key can put another identity key in the agent's place.
		forged := live.id
		forged.Key = copier.request("").GetIdentityKey()
		_, cert, err := s.keys.Issue(forged, copier.csr, day, nil)
		copier.cert = expect.Must(cert, err)
		wantRefusal(t, copier.renew(s), "unrecognised")
		if events := s.events(audit.CertificateIssued); len(events) > 0 {
			t.Errorf("got %v", events)
		}
	})
}

func TestNoCertificateLeavesUnloggedAndNoAgentFillsTheLog(t *testing.T) {
	t.Parallel()
	run(t, func(t *testing.T, s *site) {
		h := s.bound(s.token(nil))
		g := s.gateway(&failing{Store: s.store})
		expect.Fault(t, h.renew(g), fault.Unavailable, "")
		for range EnrolmentAttempts - 1 {
			expect.OK(h.renew(g))
		}
		expect.Fault(t, h.renew(g), fault.LimitExceeded, "too many attempts")
	})
}

func TestAnAgentNewerThanTheBackupIsToldWhatToDoAndReportedOnce(t *testing.T) {
	t.Parallel()
	run(t, func(t *testing.T, s *site) {
		h, restored := s.bound(s.token(nil)), s.gateway(newStore(t))
		for _, err := range []error{restored.Bind(s.ctx, h.id), restored.Bind(s.ctx, h.id), h.renew(restored)} {
			wantRefusal(t, err, "unrecognised")
			expect.Fault(t, err, fault.Unauthorized, "--server-id "+h.id.ServerID)
		}
		if events := restored.events(audit.AgentUnrecognised); len(events) != 1 || events[0].GetServerId() != h.id.ServerID {
			t.Errorf("got %v", events)
		}
	})
}

func TestARestoreVoidsEveryTokenThatCouldLetAnAgentIn(t *testing.T) {
	t.Parallel()
	run(t, func(t *testing.T, s *site) {
		s.token(nil)
		in, half := s.bound(s.token(nil)), s.reserved(s.token(nil))
		time.Sleep(2 * time.Hour)
		fresh := s.token(nil)
		if first, second := expect.Must(VoidTokens(s.ctx, s.store, s.keys)), expect.Must(VoidTokens(s.ctx, s.store, s.keys)); first != 2 || second != 0 {
			t.Errorf("voided %d, then %d", first, second)
		}
		wantRefusal(t, newHost().enroll(s, fresh), "revoked")
		wantRefusal(t, half.renew(s), "revoked")
		expect.OK(in.renew(s))
	})
}
