package external

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"math/big"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/uuid"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/enrollment/issuer"
	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/boltstore"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing/keyring"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

const (
	certTTL        = 10 * time.Hour
	recoveryWindow = 24 * time.Hour
	tenantID       = "11111111-1111-4111-8111-111111111111"
	remote         = "192.0.2.1:40000"
)

// rig is a Service with a fresh store.
type rig struct {
	*Service
	t *testing.T
	// connected is what Admit is told about other connections.
	connected bool
}

// run gives a test a rig, and a clock that moves only when the test sleeps.
func run(t *testing.T, test func(*rig)) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		expect.Must(keyring.Init(dir))
		keys := expect.Must(keyring.Open(dir, nil))
		db := expect.Must(boltstore.Open(filepath.Join(dir, "db")))
		defer db.Close()
		agents := fleet.NewDirectory(db, nil)
		tokens := issuer.New(issuer.Config{Store: db, Keys: keys, Fleet: agents, CertTTL: certTTL, RecoveryWindow: recoveryWindow})
		test(&rig{Service: &Service{Store: db, Keys: keys, Fleet: agents, Issuer: tokens}, t: t})
	})
}

func (r *rig) withToken(uses uint32) Peer {
	admin := access.Principal{TenantID: tenantID, Role: apiv1.Role_ROLE_ADMIN}
	made := expect.Must(r.Issuer.CreateToken(r.t.Context(), admin, &apiv1.CreateTokenRequest{Protocol: fleet.OpAMP, Uses: uses}))
	return Peer{Remote: remote, Authorization: "Bearer " + made.GetSecret()}
}

func serverOf(uid [16]byte) fleet.Server {
	return fleet.ExternalServer(tenantID, fleet.OpAMP, string(uid[:]))
}

// join makes the calls that the adapter makes for one message.
func (r *rig) join(p Peer, uid [16]byte) error {
	ctx := r.t.Context()
	who, err := r.Authenticate(ctx, p)
	if err != nil {
		return err
	}
	who, server, err := r.Resolve(who, uid, "the-uid")
	if err != nil {
		return err
	}
	describe := func() fleet.Description { return fleet.Description{Name: "collector"} }
	if err := r.Admit(ctx, who, server, func() bool { return r.connected }, describe); err != nil {
		return err
	}
	return r.Update(ctx, server, func(_ *store.Txn, a *Agent) error {
		_, err := a.AcceptMessage(who)
		return err
	})
}

func (r *rig) edit(uid [16]byte, fn func(*store.Txn, *Agent)) {
	expect.OK(r.Update(r.t.Context(), serverOf(uid), func(tx *store.Txn, a *Agent) error {
		fn(tx, a)
		return nil
	}))
}

// certify returns a peer that has only a new certificate, and the key that the gateway made for it, if any.
func (r *rig) certify(uid [16]byte) (p Peer, keyPEM []byte) {
	r.edit(uid, func(tx *store.Txn, a *Agent) {
		chain, key, err := r.Certify(tx, a, Credential{remote: remote}, time.Minute)
		expect.OK(err)
		leaf, _ := pem.Decode(chain)
		p = Peer{Remote: remote, Certificate: expect.Must(x509.ParseCertificate(leaf.Bytes))}
		keyPEM = key
	})
	return p, keyPEM
}

func (r *rig) wantError(err error, words string) {
	r.t.Helper()
	if err == nil || !strings.Contains(err.Error(), words) {
		r.t.Errorf("got %v, want an error with %q", err, words)
	}
}

func (r *rig) wantTaken(err error) {
	r.t.Helper()
	if !errors.Is(err, ErrUIDTaken) {
		r.t.Errorf("got %v, want ErrUIDTaken", err)
	}
}

func TestAnInvalidCredentialIsNeverTreatedAsAnonymous(t *testing.T) {
	run(t, func(r *rig) {
		if err := r.join(Peer{Remote: remote}, uuid.New()); !errors.Is(err, ErrNoToken) {
			r.t.Errorf("without trust on first use, an anonymous peer got %v", err)
		}
		r.TrustTenant = tenantID
		expect.OK(r.join(Peer{Remote: remote}, uuid.New()))
		for _, p := range []Peer{{Authorization: "Bearer nonsense"}, {Authorization: "Basic eDp5"}, {Certificate: new(x509.Certificate)}} {
			if err := r.join(p, uuid.New()); !fault.Is(err, fault.Unauthorized) {
				r.t.Errorf("%+v got %v", p, err)
			}
		}
	})
}

func TestAUIDBelongsToTheTokenThatFirstUsedIt(t *testing.T) {
	run(t, func(r *rig) {
		r.TrustTenant = tenantID
		first, uid := r.withToken(1), uuid.New()
		expect.OK(r.join(first, uid))
		expect.OK(r.join(first, uid))
		r.wantError(r.join(first, uuid.New()), "used up")
		r.wantTaken(r.join(r.withToken(1), uid))
		r.wantTaken(r.join(Peer{Remote: remote}, uid))
		r.connected = true
		r.wantTaken(r.join(first, uid))
	})
}

func TestAnAddressIsTrustedOnlyUntilACertificateIsUsed(t *testing.T) {
	run(t, func(r *rig) {
		r.TrustTenant = tenantID
		uid := uuid.New()
		expect.OK(r.join(Peer{Remote: remote}, uid))
		if a := expect.Must(r.Fleet.Record(r.t.Context(), tenantID, serverOf(uid).ID)).GetAgent(); !a.GetAwaitingApproval() {
			r.t.Errorf("the agent does not wait for approval: %v", a)
		}
		expect.OK(r.join(Peer{Remote: "192.0.2.1:40001"}, uid))
		r.wantTaken(r.join(Peer{Remote: "192.0.2.2:40000"}, uid))
		certified, _ := r.certify(uid)
		expect.OK(r.join(certified, uid))
		r.wantTaken(r.join(Peer{Remote: remote}, uid))
	})
}

func TestACertificateWorksForOneUIDUntilANewerOneIsUsed(t *testing.T) {
	run(t, func(r *rig) {
		token, uid := r.withToken(2), uuid.New()
		expect.OK(r.join(token, uid))
		older, _ := r.certify(uid)
		expect.OK(r.join(older, uid))
		newer, _ := r.certify(uid)
		expect.OK(r.join(older, uid))
		expect.OK(r.join(newer, uid))
		r.wantError(r.join(older, uid), "replaced")

		r.wantError(r.join(newer, uuid.New()), "another instance UID than the-uid")
		newer.Authorization = token.Authorization
		expect.OK(r.join(newer, uuid.New()))
	})
}

func TestACertificateIsRenewedAtMidlifeAndAcceptedWithinTheRecoveryWindow(t *testing.T) {
	run(t, func(r *rig) {
		uid := uuid.New()
		expect.OK(r.join(r.withToken(1), uid))
		p, _ := r.certify(uid)
		r.edit(uid, func(_ *store.Txn, a *Agent) {
			if after := time.Until(a.GetCertificate().GetRenewAt().AsTime()); after < certTTL*2/5 || after > certTTL*3/5 {
				r.t.Errorf("renewal is due after %s of %s", after, certTTL)
			}
		})
		time.Sleep(certTTL + recoveryWindow - time.Minute)
		expect.OK(r.join(p, uid))
		time.Sleep(2 * time.Minute)
		r.wantError(r.join(p, uid), "expired")
	})
}

func TestOnlyAValidRequestChoosesTheCertifiedKey(t *testing.T) {
	request := func(key any) []byte {
		return expect.Must(x509.CreateCertificateRequest(rand.Reader, new(x509.CertificateRequest), key))
	}
	inPEM := func(der []byte) []byte {
		return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE REQUEST", Bytes: der})
	}
	key := expect.Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	damaged := request(key)
	damaged[len(damaged)-1]++
	run(t, func(r *rig) {
		uid := uuid.New()
		r.edit(uid, func(_ *store.Txn, a *Agent) {
			r.wantError(a.RequestCertificate(request(key)), "in PEM")
			r.wantError(a.RequestCertificate(inPEM(damaged)), "not signed")
			r.wantError(a.RequestCertificate(inPEM(request(expect.Must(rsa.GenerateKey(rand.Reader, 1024))))), "2048")
		})
		if _, keyPEM := r.certify(uid); keyPEM == nil {
			r.t.Error("without a valid request, the gateway made no key")
		}
		r.edit(uid, func(_ *store.Txn, a *Agent) { expect.OK(a.RequestCertificate(inPEM(request(key)))) })
		if p, keyPEM := r.certify(uid); keyPEM != nil || !key.PublicKey.Equal(p.Certificate.PublicKey) {
			r.t.Error("the certificate is not for the requested key")
		}
	})
}

func TestWhenAnAgentNeedsACertificate(t *testing.T) {
	run(t, func(r *rig) {
		now := time.Now()
		record := func(used byte, generation uint64) *recordv1.OpampAgent {
			return &recordv1.OpampAgent{Serial: []byte{used}, Certificate: &recordv1.OpampCertificate{
				Serial: []byte{2}, Generation: generation, OfferedAt: timestamppb.New(now), RenewAt: timestamppb.New(now.Add(time.Hour)),
			}}
		}
		used, unused := record(2, r.Keys.Generation()), record(1, r.Keys.Generation())
		token, certificate := Credential{token: new(apiv1.Token)}, Credential{serial: big.NewInt(2)}
		for _, c := range []struct {
			name     string
			record   *recordv1.OpampAgent
			who      Credential
			delivery Delivery
			later    time.Duration
			want     bool
		}{
			{name: "has a token", who: token},
			{name: "was just approved", want: true},
			{name: "asked", record: &recordv1.OpampAgent{WantsCertificate: true}, who: token, want: true},
			{name: "uses a new one", record: used, who: certificate, delivery: Delivery{true, true}},
			{name: "is due to renew", record: used, who: certificate, later: 2 * time.Hour, want: true},
			{name: "has one of an old CA", record: record(2, r.Keys.Generation()-1), who: certificate, want: true},
			{name: "fell back on its token", record: used, who: token},
			{name: "lost it in a restart", record: used, who: token, delivery: Delivery{Restarted: true}, want: true},
			{name: "was just offered one", record: unused, who: token, delivery: Delivery{true, true}, later: OpAMPReoffer},
			{name: "ignores the offer", record: unused, who: token, later: 2 * OpAMPReoffer},
			{name: "may have missed it", record: unused, who: token, delivery: Delivery{Uncertain: true}, later: 2 * OpAMPReoffer, want: true},
			{name: "ignored it until renewal", record: unused, who: token, later: 2 * time.Hour, want: true},
		} {
			if got := r.NeedsCertificate(&Agent{OpampAgent: c.record}, c.who, c.delivery, now.Add(c.later)); got != c.want {
				r.t.Errorf("an agent that %s: got %t", c.name, got)
			}
		}
	})
}

func TestOnlyRepeatedSignsCloseTogetherLookLikeADuplicate(t *testing.T) {
	const expected, interval = 10, time.Second
	for _, c := range []struct {
		name      string
		sequences []uint64
		apart     time.Duration
		want      bool
	}{
		{"restarts and gaps", []uint64{0, 0, 0, 0, 10, 11, 50}, interval, false},
		{"three retries", []uint64{9, 9, 9}, interval, false},
		{"four retries", []uint64{9, 9, 9, 9}, interval, true},
		{"two steps back", []uint64{3, 4}, interval, true},
		{"two steps back, far apart", []uint64{3, 4}, (suspicionIntervals + 1) * interval, false},
	} {
		a, now := &Agent{OpampAgent: new(recordv1.OpampAgent)}, time.Now()
		for i, sequence := range c.sequences {
			now = now.Add(c.apart)
			if got := a.LooksDuplicated(sequence, expected, interval, now); got != (c.want && i == len(c.sequences)-1) {
				t.Errorf("%s: message %d got %t", c.name, i, got)
			}
		}
		if a.GetIncomplete() != c.want {
			t.Errorf("%s: the record is %v", c.name, a.OpampAgent)
		}
	}
}

func TestOnlyAnAssignedUIDIsRecognised(t *testing.T) {
	run(t, func(r *rig) {
		if !r.IsAssigned(r.NewUID()) || r.IsAssigned(uuid.Must(uuid.NewV7())) {
			r.t.Error("assigned UIDs are not told from others")
		}
	})
}

func TestPruningKeepsOnlyTheBindingThatKeepsADroppedAgentOut(t *testing.T) {
	run(t, func(r *rig) {
		ctx, token, uid := r.t.Context(), r.withToken(1), uuid.New()
		server := serverOf(uid)
		tokenID := expect.Must(r.Authenticate(ctx, token)).token.GetId()
		key := "opamp/agent/" + tenantID + "/" + server.ID // part of the stored format
		expect.OK(store.Update(ctx, r.Store, server.Partition(), func(tx *store.Txn) error {
			return macrecord.Save(r.Keys, tx, key, &recordv1.OpampAgent{TokenId: tokenID, Admitted: true, Reported: []byte("report")})
		}))
		var dropped []fleet.Server
		for range 2 {
			expect.OK(r.Prune(ctx, server.Partition(), func(_ *store.Txn, s fleet.Server) { dropped = append(dropped, s) }))
		}
		r.edit(uid, func(_ *store.Txn, a *Agent) {
			if len(dropped) != 1 || !proto.Equal(a.OpampAgent, &recordv1.OpampAgent{TokenId: tokenID, Admitted: true}) {
				r.t.Errorf("dropped %v, and kept %v", dropped, a.OpampAgent)
			}
		})
		expect.OK(r.join(token, uid))
		if _, err := r.Fleet.Record(ctx, tenantID, server.ID); !fault.Is(err, fault.NotFound) {
			r.t.Errorf("the agent is in the fleet again: %v", err)
		}
	})
}

func TestAFullApprovalQueueHasRoomOnceAnAgentIsRevoked(t *testing.T) {
	run(t, func(r *rig) {
		r.TrustTenant = tenantID
		ctx, first := r.t.Context(), uuid.New()
		expect.OK(r.join(Peer{Remote: remote}, first))
		for range OpAMPPending - 1 {
			expect.OK(r.join(Peer{Remote: remote}, uuid.New()))
		}
		r.wantError(r.join(Peer{Remote: remote}, uuid.New()), "waiting for approval")

		certified, _ := r.certify(first)
		who := expect.Must(r.Authenticate(ctx, certified))
		expect.OK(r.CheckNotRevoked(ctx, who))
		expect.Must(r.Fleet.Revoke(ctx, fleet.Caller{TenantID: tenantID}, &apiv1.RevokeAgentRequest{Name: serverOf(first).ID}))
		r.wantError(r.CheckNotRevoked(ctx, who), "revoked")

		expect.OK(r.join(Peer{Remote: remote}, uuid.New()))
		r.wantError(r.join(Peer{Remote: remote}, uuid.New()), "waiting for approval")
	})
}
