package issuer

import (
	"bytes"
	"crypto/x509"
	"fmt"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/yakgate/yakgate/enrollment"
	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/selector"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
	"github.com/yakgate/yakgate/signing/frames"
	"github.com/yakgate/yakgate/test/testbed/accesstest"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func TestAnAgentJoinsTheFleetWhenItFirstConnects(t *testing.T) {
	t.Parallel()
	run(t, func(t *testing.T, s *site) {
		token := s.token(&apiv1.CreateTokenRequest{Labels: map[string]string{"env": "prod"}})
		h := s.reserved(token)
		if life := time.Until(h.cert.NotAfter); life != EnrolmentCertificate || h.renewAfter > life*3/5 || h.id.TenantID != tenantID {
			t.Errorf("%+v has %s, and renews after %s", h.id, life, h.renewAfter)
		}
		expect.Fault(t, expect.Err(s.fleet.Record(s.ctx, tenantID, h.id.ServerID)), fault.NotFound, "")
		expect.OK(s.Bind(s.ctx, h.id))
		a := expect.Must(s.fleet.Record(s.ctx, tenantID, h.id.ServerID)).GetAgent()
		if a.GetAgentId() != h.id.AgentID || a.GetName() != "web" || a.GetLabels()["env"] != "prod" || a.GetFingerprint() != "f1" || len(a.GetCapabilities()) != 1 {
			t.Errorf("got %v", a)
		}
		// The token is spent even for this key, which goes on as itself without it.
		wantRefusal(t, h.enroll(s, token), "used")
		expect.OK(s.Bind(s.ctx, h.id))
		expect.OK(h.renew(s))
		if got := s.tokens(s.admin)[0]; got.GetState() != apiv1.TokenState_TOKEN_STATE_USED || got.GetBound() != 1 {
			t.Errorf("got %v", got)
		}
	})
}

func TestALostReplyEnrolsOnceAndOnlyThatKey(t *testing.T) {
	t.Parallel()
	run(t, func(t *testing.T, s *site) {
		token := s.token(nil)
		h := s.reserved(token)
		first := h.id.URI().String()
		wantRefusal(t, newHost().enroll(s, token), "used")
		time.Sleep(2 * time.Hour) // the token has expired meanwhile
		expect.OK(h.enroll(s.gateway(s.store), token))
		if h.id.URI().String() != first || s.tokens(s.admin)[0].GetReserved() != 1 || len(s.events(audit.TokenUsed)) != 1 {
			t.Errorf("%s became %s", first, h.id.URI())
		}
		time.Sleep(window)
		wantRefusal(t, h.enroll(s, token), "expired")
	})
}

func TestOfFiftyAgentsThatRaceForOneUseExactlyOneEnrols(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	gateways := []*site{s, s.gateway(s.store), s.gateway(s.store)}
	token := s.token(nil)
	var wg sync.WaitGroup
	var enrolled atomic.Int32
	for i := range 50 {
		wg.Go(func() {
			if err := newHost().enroll(gateways[i%3], token); err == nil {
				enrolled.Add(1)
			} else {
				wantRefusal(t, err, "used")
			}
		})
	}
	wg.Wait()
	if enrolled.Load() != 1 || len(s.events(audit.TokenUsed)) != 1 {
		t.Errorf("%d enrolled", enrolled.Load())
	}
}

func TestAStoreFailureAtAnyStepIsRepairedByTryingAgain(t *testing.T) {
	t.Parallel()
	for step := range 6 {
		run(t, func(t *testing.T, s *site) {
			token, h := s.token(nil), newHost()
			g := s.gateway(&failing{Store: s.store, commitsLeft: step / 2, applied: step%2 == 1})
			join := func() error {
				if h.cert == nil {
					if err := h.enroll(g, token); err != nil {
						return err
					}
				}
				return g.Bind(s.ctx, h.id)
			}
			if err := join(); !fault.IsRetryable(err) {
				t.Errorf("step %d: %v", step, err)
			}
			expect.OK(join())
			if got := s.tokens(s.admin)[0]; got.GetReserved() != 1 || got.GetBound() != 1 || len(s.events(audit.AgentEnrolled)) != 1 {
				t.Errorf("step %d: %v", step, got)
			}
		})
	}
}

func TestEachBadTokenHasItsOwnError(t *testing.T) {
	t.Parallel()
	run(t, func(t *testing.T, s *site) {
		used, revoked, expired := s.token(nil), s.token(nil), s.token(&apiv1.CreateTokenRequest{Ttl: durationpb.New(time.Minute)})
		s.reserved(used)
		s.revokeToken(revoked)
		time.Sleep(time.Minute)
		for token, reason := range map[string]string{
			used: "used", revoked: "revoked", expired: "expired", used[:50]: "mistyped", "": "mistyped",
			newSite(t).token(nil): "other_installation", s.gateway(newStore(t)).token(nil): "unknown", enrollment.Token{Pin: s.keys.Pin()}.Text(): "unknown",
		} {
			err := newHost().enroll(s, token)
			wantRefusal(t, err, reason)
			if strings.Contains(err.Error(), used[10:40]) {
				t.Errorf("the error repeats the token: %v", err)
			}
		}
		states := map[apiv1.TokenState]bool{}
		for _, token := range s.tokens(s.admin) {
			states[token.GetState()] = true
		}
		if len(states) != 3 || len(s.events(audit.TokenUsed)) != 1 {
			t.Errorf("the states are %v", states)
		}
	})
}

func TestABadRequestTakesNoUse(t *testing.T) {
	t.Parallel()
	run(t, func(t *testing.T, s *site) {
		token, h := s.token(nil), newHost()
		for want, spoil := range map[string]func(*agentv1.EnrollRequest){
			"identity key": func(r *agentv1.EnrollRequest) { r.IdentityKey = signing.PublicKey(newHost().key) },
			"10m0s ahead": func(r *agentv1.EnrollRequest) {
				r.Proof = expect.Must(frames.Prove(h.key, r.Csr, time.Now().Add(10*time.Minute)))
			},
			"csr:": func(r *agentv1.EnrollRequest) {
				r.Csr, r.Proof = nil, expect.Must(frames.Prove(h.key, nil, time.Now()))
			},
			"name:": func(r *agentv1.EnrollRequest) { r.Name = "\x1b[2J" },
			"limit": func(r *agentv1.EnrollRequest) { r.Host.Fingerprint = strings.Repeat("f", wirelimit.HostBytes) },
		} {
			req := h.request(token)
			spoil(req)
			if _, err := s.Enroll(s.ctx, req, remote); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("got %v, want %q", err, want)
			}
		}
		s.reserved(token)
	})
}

func TestRevokingATokenStopsThoseThatHaveNotConnected(t *testing.T) {
	t.Parallel()
	run(t, func(t *testing.T, s *site) {
		token := s.token(&apiv1.CreateTokenRequest{Uses: 3})
		in, out := s.bound(token), s.reserved(token)
		s.revokeToken(token)
		s.revokeToken(out.id.TokenID)
		wantRefusal(t, s.Bind(s.ctx, out.id), "revoked")
		wantRefusal(t, out.renew(s), "revoked")
		wantRefusal(t, out.enroll(s, token), "revoked")
		expect.OK(in.renew(s))
		if n := len(s.events(audit.TokenRevoked)); n != 1 {
			t.Errorf("%d events", n)
		}
	})
}

func TestAServerIDInUseIsRefusedAtEveryStep(t *testing.T) {
	t.Parallel()
	run(t, func(t *testing.T, s *site) {
		req := &apiv1.CreateTokenRequest{ServerId: strings.ToUpper(serverID)}
		unused, slower := s.token(req), s.reserved(s.token(req))
		if h := s.bound(s.token(req)); h.id.ServerID != serverID {
			t.Errorf("got %s", h.id.ServerID)
		}
		expect.Fault(t, expect.Err(s.CreateToken(s.ctx, s.admin, req)), fault.Conflict, "belongs to the agent")
		expect.Fault(t, newHost().enroll(s, unused), fault.Conflict, "--replace")
		expect.Fault(t, s.Bind(s.ctx, slower.id), fault.Conflict, "--replace")
	})
}

func TestAReplacedAgentNeverComesBack(t *testing.T) {
	t.Parallel()
	run(t, func(t *testing.T, s *site) {
		req := &apiv1.CreateTokenRequest{ServerId: serverID, Replace: true}
		first := s.bound(s.token(req))
		// The second is registered, but its gateway dies before it spends the use.
		secondToken := s.token(req)
		second := s.reserved(secondToken)
		expect.Fault(t, s.gateway(&failing{Store: s.store, commitsLeft: 1}).Bind(s.ctx, second.id), fault.Unavailable, "")
		third := s.bound(s.token(req))

		wantRefusal(t, s.Bind(s.ctx, first.id), "replaced")
		wantRefusal(t, first.renew(s), "replaced")
		_ = second.enroll(s, secondToken) // a certificate alone gets it nowhere
		expect.Fault(t, s.Bind(s.ctx, second.id), fault.Conflict, "belongs to")
		expect.Fault(t, second.renew(s), fault.Conflict, "belongs to")
		if !isAgent(expect.Must(s.fleet.Record(s.ctx, tenantID, serverID)), third.id) {
			t.Error("the server went back to an earlier agent")
		}
	})
}

func TestATokenThatMakesNoSenseIsNotMade(t *testing.T) {
	t.Parallel()
	run(t, func(t *testing.T, s *site) {
		for field, req := range map[string]*apiv1.CreateTokenRequest{
			"ttl": {Ttl: durationpb.New(-1)}, "server_id": {ServerId: "web-1"}, "uses": {ServerId: serverID, Uses: 2},
			"replace": {Replace: true}, "labels": {Labels: map[string]string{"host/os": "linux"}},
		} {
			expect.Fault(t, expect.Err(s.CreateToken(s.ctx, s.admin, req)), fault.InvalidArgs, field+":")
		}
		if tokens := s.tokens(s.admin); len(tokens) > 0 {
			t.Errorf("got %v", tokens)
		}
	})
}

func TestTokensStayWithinATenantAndAKeysSelector(t *testing.T) {
	t.Parallel()
	run(t, func(t *testing.T, s *site) {
		dev, labels := s.admin, map[string]string{"env": "dev"}
		dev.Selector = expect.Must(selector.Parse("env=dev"))
		hidden := s.token(nil)
		for range 4 {
			time.Sleep(time.Second)
			expect.Must(s.CreateToken(s.ctx, dev, &apiv1.CreateTokenRequest{Labels: labels}))
		}
		expect.Fault(t, expect.Err(s.CreateToken(s.ctx, dev, nil)), fault.Forbidden, "env=dev")
		expect.Fault(t, expect.Err(s.CreateToken(s.ctx, dev, &apiv1.CreateTokenRequest{Labels: labels, ServerId: serverID, Replace: true})), fault.Forbidden, "replace")
		neighbour := accesstest.Owner("")
		for i := 0; i == 0 || store.PartitionOf(neighbour.TenantID) != store.PartitionOf(tenantID); i++ {
			neighbour.TenantID = fmt.Sprint(i)
		}
		for _, p := range []access.Principal{dev, neighbour} {
			expect.Fault(t, expect.Err(s.RevokeToken(s.ctx, p, &apiv1.RevokeTokenRequest{Id: hidden})), fault.NotFound, "")
		}
		if all := s.tokens(s.admin); len(all) != 5 || len(all[4].GetLabels()) != 0 || len(s.tokens(dev)) != 4 || len(s.tokens(neighbour)) != 0 {
			t.Errorf("got %v", all)
		}
	})
}

func TestTheStoreNeitherShowsNorRevivesAToken(t *testing.T) {
	t.Parallel()
	run(t, func(t *testing.T, s *site) {
		token := s.token(nil)
		secret, p := expect.Must(enrollment.ParseToken(token)), store.PartitionOf(tenantID)
		s.reserved(token)
		key, record := tokenRecords+secret.ID(), new(recordv1.Token)
		value := expect.Must(s.store.Get(s.ctx, p, key))[0].Value
		if bytes.Contains(value, secret.Secret[1:]) || strings.Contains(fmt.Sprint(string(value), s.events(audit.TokenCreated), s.events(audit.TokenUsed)), token) {
			t.Error("the store holds the token")
		}
		expect.OK(macrecord.Decode(s.keys, key, value, record))
		record.Token.Uses++
		expect.OK(store.Update(s.ctx, s.store, p, func(tx *store.Txn) error {
			tx.Put(key, append(expect.Must(proto.Marshal(record)), value[len(value)-32:]...))
			return nil
		}))
		expect.Fault(t, newHost().enroll(s, token), fault.InvalidSignature, "not written by a gateway")
	})
}

func TestFailuresAreLimitedWithoutStoppingAGoodNeighbour(t *testing.T) {
	t.Parallel()
	run(t, func(t *testing.T, s *site) {
		revoked, h := s.token(nil), newHost()
		s.revokeToken(revoked)
		for token, reason := range map[string]string{revoked: "revoked", "": "mistyped"} {
			req := h.request(token)
			for range EnrolmentAttempts {
				wantRefusal(t, expect.Err(s.Enroll(s.ctx, req, remote)), reason)
			}
			err := expect.Err(s.Enroll(s.ctx, req, "192.0.2.1:40001"))
			expect.Fault(t, err, fault.LimitExceeded, "too many attempts")
			wantRefusal(t, expect.Err(s.Enroll(s.ctx, newHost().request(token), "192.0.2.2:40000")), reason)
			expect.OK(s.bound(s.token(nil)).renew(s))
			time.Sleep(fault.From(err).RetryAfter())
			wantRefusal(t, expect.Err(s.Enroll(s.ctx, req, remote)), reason)
		}
	})
}

func TestManyAddressesTakeBoundedMemory(t *testing.T) {
	t.Parallel()
	var attempts throttle
	address := netip.MustParseAddr("10.0.0.0")
	for range EnrolmentSources + 100 {
		address = address.Next()
		expect.OK(attempts.spend(sourceOf(address.String())))
	}
	if len(attempts.emptyAt) != EnrolmentSources {
		t.Errorf("%d sources are remembered", len(attempts.emptyAt))
	}
	if sourceOf("[2001:db8::1]:1") != sourceOf("[2001:db8::2]:2") || sourceOf("[2001:db8::1]:1") == sourceOf("[2001:db8:1::1]:1") || sourceOf("[::ffff:192.0.2.1]:1") != sourceOf(remote) {
		t.Error("one machine must be one source")
	}
}

func TestAFleetBehindOneAddressEnrolsAtOnceWithOneToken(t *testing.T) {
	t.Parallel()
	agents := uint32(5 * EnrolmentAttempts)
	if testing.Short() {
		agents = 2 * EnrolmentAttempts
	}
	s := newSite(t)
	gateways := []*site{s, s.gateway(s.store)}
	token := s.token(&apiv1.CreateTokenRequest{Uses: agents})
	var wg sync.WaitGroup
	for i := range agents {
		wg.Go(func() {
			g := gateways[i%2]
			certificate, err := g.Enroll(s.ctx, newHost().request(token), remote)
			if err == nil {
				err = g.Bind(s.ctx, expect.Must(signing.IdentityOf(expect.Must(x509.ParseCertificate(certificate.GetChain()[0])))))
			}
			if err != nil {
				t.Error(err)
			}
		})
	}
	wg.Wait()
	if got := s.tokens(s.admin)[0]; got.GetReserved() != agents || got.GetBound() != agents || len(s.events(audit.AgentEnrolled)) != int(agents) {
		t.Errorf("got %v", got)
	}
}
