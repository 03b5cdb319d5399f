package opamp_test

import (
	"bytes"
	"net/http"
	"testing"
	"time"

	"github.com/open-telemetry/opamp-go/protobufs"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/yakgate/yakgate/enrollment/issuer/external"
	"github.com/yakgate/yakgate/gateway"
	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed"
)

func newUID(m *down) []byte { return m.GetAgentIdentification().GetNewInstanceUid() }

func hasCertificate(m *down) bool {
	return m.GetConnectionSettings().GetOpamp().GetCertificate() != nil
}

func TestOnlyAnOpAMPTokenLetsAnAgentIn(t *testing.T) {
	t.Parallel()
	g := start(t)
	native, err := g.Tokens.CreateToken(t.Context(), new(apiv1.CreateTokenRequest))
	check(t, err)
	for token, words := range map[string]string{"": "Authorization: Bearer", "nonsense": "not an enrolment token", native.GetSecret(): "--protocol opamp"} {
		a := g.agent("a", token)
		a.wantRefusal(words)
		if r := a.request(http.MethodGet, g.url("https"), nil, "Upgrade", "websocket"); r.status != http.StatusUnauthorized {
			t.Errorf("an upgrade with %q got HTTP %d", token, r.status)
		}
	}
	_, err = g.Tokens.CreateToken(t.Context(), &apiv1.CreateTokenRequest{Protocol: "smtp"})
	wantCode(t, err, fault.InvalidArgs, "native or opamp")
}

func TestATokensUsesAndLifeLimitOnlyNewUIDs(t *testing.T) {
	t.Parallel()
	g := start(t)
	once, err := g.Tokens.CreateToken(t.Context(), &apiv1.CreateTokenRequest{Protocol: "OpAMP"})
	check(t, err)
	a := g.agent("a", once.GetSecret())
	a.begin()
	g.agent("b", once.GetSecret()).wantRefusal("used up")
	wantNothing(t, a.begin())

	var early *agent
	for ttl := 200 * time.Millisecond; early == nil; ttl *= 2 { // until one lasts for a first message
		brief, err := g.Tokens.CreateToken(t.Context(), &apiv1.CreateTokenRequest{Protocol: "opamp", Uses: 9, Ttl: durationpb.New(ttl)})
		check(t, err)
		if c := g.agent("early", brief.GetSecret()); c.post(c.encode(c.full())).status == http.StatusOK {
			early = c
			testbed.Eventually(t, "the expiry", func() bool { return time.Now().After(brief.GetToken().GetExpiresAt().AsTime()) })
		}
	}
	g.agent("late", early.secret).wantRefusal("expired")
	wantNothing(t, early.poll())
}

func TestRevokingAnAgentOrItsTokenCutsItOff(t *testing.T) {
	t.Parallel()
	g := start(t)
	token := g.token("a")
	a, b := g.agent("a", token), g.agent("b", token).dial()
	a.begin()
	b.begin()
	_, err := g.Fleet.RevokeAgent(t.Context(), &apiv1.RevokeAgentRequest{Name: "a"})
	check(t, err)
	a.wantRefusal("revoked")
	wantNothing(t, b.poll())
	_, err = g.Tokens.RevokeToken(t.Context(), &apiv1.RevokeTokenRequest{Id: token})
	check(t, err)
	wantBadRequest(t, b.poll(), "revoked")
	b.wantRefusal("revoked")
}

func TestAnotherAgentsUIDGetsNoneOfItsConfiguration(t *testing.T) {
	t.Parallel()
	g := start(t, trustOnFirstUse)
	g.apply("a", "secret: 1", 0)
	g.connections("own", "b", &apiv1.Destinations{Opamp: new(apiv1.Destination)})
	a, b := g.agent("a", g.token("a")), g.agent("b", g.token("b"))
	if !hasConfig(a.begin()) {
		t.Fatal("the agent itself got no configuration")
	}
	for _, token := range []string{b.secret, ""} {
		if m := a.duplicate(token).begin(); hasConfig(m) || newUID(m) == nil {
			t.Errorf("with another credential the UID got %v", m)
		}
	}
	b.use(b.begin())
	b.uid = a.uid
	b.wantRefusal("another instance UID")
	wantNothing(t, a.poll())
}

func TestAUIDIsAssignedInTheFormThatTheAgentUsed(t *testing.T) {
	t.Parallel()
	g := start(t)
	token := g.token("a")
	for _, temporary := range []string{"sixteen bytes ok", "01ARZ3NDEKTSV4RRFFQ69G5FAV"} {
		a := g.agent("a", token)
		asking := func() *down {
			m := a.full()
			m.Flags = uint64(protobufs.AgentToServerFlags_AgentToServerFlags_RequestInstanceUid)
			return a.say(m)
		}
		a.uid = []byte(temporary)
		if a.uid = newUID(asking()); len(a.uid) != len(temporary) || string(a.uid) == temporary {
			t.Fatalf("%q was replaced by %q", temporary, a.uid)
		}
		if m := asking(); newUID(m) != nil || m.GetErrorResponse() != nil {
			t.Errorf("a flag that lingers got %v", m)
		}
	}
	if n := g.count(audit.TokenUsed); n != 2 {
		t.Errorf("two agents took %d uses of the token", n)
	}
}

func TestADuplicateOfAConnectedAgentGetsANewUID(t *testing.T) {
	t.Parallel()
	bothTransports(t, func(t *testing.T, connect func(*agent) *agent) {
		g := start(t)
		a := g.agent("a", g.token("a")).dial()
		a.begin()
		duplicate := connect(a.duplicate(a.secret))
		if duplicate.uid = newUID(duplicate.begin()); duplicate.uid == nil {
			t.Fatal("it kept the UID")
		}
		duplicate.name = "duplicate"
		duplicate.say(duplicate.full())
		g.awaitAgent("duplicate", connected)
		wantNothing(t, a.poll())
		if n := g.count(audit.AgentDuplicated); n != 1 {
			t.Errorf("%d events tell of it", n)
		}
	})
}

func TestDuplicatesThatPollAreToldApartByTheirNumbers(t *testing.T) {
	t.Parallel()
	for name, lead := range map[string]int{"started later": 10, "in step": 0} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g := start(t)
			a := g.agent("a", g.token("a"))
			a.begin()
			for range lead {
				a.poll()
			}
			duplicate := a.duplicate(a.secret)
			duplicate.begin()
			for round := 0; ; round++ {
				if newUID(a.poll()) != nil || round > 4 {
					t.Fatalf("the wrong one, or none, has a new UID in round %d", round)
				}
				if newUID(duplicate.poll()) != nil {
					return
				}
			}
		})
	}
}

func TestRestartsAndARetryAreNoDuplicates(t *testing.T) {
	t.Parallel()
	g := start(t)
	a := g.agent("a", g.token("a"))
	for range 5 {
		wantNothing(t, a.begin())
		wantNothing(t, a.poll())
	}
	a.sequence--
	if m := a.poll(); newUID(m) != nil {
		t.Errorf("a retry got %v", m)
	}
	a.dial().begin()
	check(t, a.socket.CloseNow())
	wantNothing(t, a.dial().begin())
}

func TestTrustOnFirstUseGivesNothingUntilApproval(t *testing.T) {
	t.Parallel()
	g := start(t, trustOnFirstUse)
	_, err := g.rollouts.ApplyConfig(t.Context(), &apiv1.ApplyConfigRequest{Name: "all", Kind: "opamp", Format: "yaml", Content: "a: 1", All: true})
	check(t, err)
	a := g.agent("a", "")
	wantNothing(t, a.begin())
	wantNothing(t, a.poll())
	g.awaitAgent("a", func(a *apiv1.Agent) bool { return a.GetAwaitingApproval() && a.GetUnauthenticated() })
	_, err = g.Enqueue(t.Context(), &apiv1.EnqueueJobRequest{ServerId: "a", Type: "AGENT_RESTART"})
	wantCode(t, err, fault.CapabilityMissing, "no jobs")
	g.agent("b", "mistyped").wantRefusal("not an enrolment token")

	_, err = g.Fleet.ApproveAgent(t.Context(), &apiv1.ApproveAgentRequest{Name: "a"})
	check(t, err)
	if m := a.poll(); m.GetFlags() != reportFullState {
		t.Fatalf("after its approval it got %v", m)
	}
	offer := a.say(a.full())
	if !hasConfig(offer) {
		t.Errorf("it got no configuration: %v", offer)
	}
	a.use(offer)
	wantNothing(t, a.poll())
	g.awaitAgent("a", func(a *apiv1.Agent) bool { return !a.GetUnauthenticated() })
	if m := a.duplicate("").begin(); newUID(m) == nil {
		t.Errorf("its address alone still gets %v", m)
	}
	_, err = g.Fleet.ApproveAgent(t.Context(), &apiv1.ApproveAgentRequest{Name: "a"})
	wantCode(t, err, fault.WrongState, "not waiting")
}

func TestOnlySoManyAgentsWaitForApproval(t *testing.T) {
	t.Parallel()
	g := start(t, trustOnFirstUse, func(c *gateway.Config) { c.Adapters.OpAMP.Rate, c.Redis.URL = 1_000_000, testbed.Redis(t).URL })
	first := g.agent("first", "")
	first.begin()
	unknown := func() *agent {
		a := g.agent("unknown", "")
		a.web = first.web
		return a
	}
	for range external.OpAMPPending - 1 {
		unknown().begin()
	}
	last := unknown()
	last.web = nil
	if r := last.post(last.encode(last.full())); r.status != http.StatusTooManyRequests || !bytes.Contains(r.body, []byte("approval")) {
		t.Fatalf("one more got HTTP %d: %s", r.status, r.body)
	}
	_, err := g.Fleet.RevokeAgent(t.Context(), &apiv1.RevokeAgentRequest{Name: "first"})
	check(t, err)
	wantNothing(t, last.begin())
}

func TestARegisteredAgentOutlivesItsToken(t *testing.T) {
	t.Parallel()
	g := start(t)
	token := g.token("a")
	g.connections("own", "a", &apiv1.Destinations{Opamp: new(apiv1.Destination)})
	a := g.agent("a", token)
	a.use(a.begin())
	a.secret = token
	_, err := g.Tokens.RevokeToken(t.Context(), &apiv1.RevokeTokenRequest{Id: token})
	check(t, err)
	wantNothing(t, a.begin())
	_, err = g.Fleet.RevokeAgent(t.Context(), &apiv1.RevokeAgentRequest{Name: "a"})
	check(t, err)
	a.wantRefusal("revoked")
	if r := a.request(http.MethodGet, g.url("https"), nil, "Upgrade", "websocket"); r.status != http.StatusUnauthorized {
		t.Errorf("an upgrade got HTTP %d", r.status)
	}
}

func TestTheOldCertificateWorksUntilTheNewIsUsed(t *testing.T) {
	t.Parallel()
	g := start(t)
	a := g.agent("a", g.token("a"))
	a.begin()
	rotate := func() *down {
		_, err := g.opamp.RotateOpampCertificate(t.Context(), &apiv1.RotateOpampCertificateRequest{Name: "a"})
		check(t, err)
		return a.poll()
	}
	old := rotate()
	a.use(old)
	fresh := rotate()
	wantNothing(t, a.poll())
	a.use(fresh)
	wantNothing(t, a.poll())
	a.use(old)
	a.wantRefusal("replaced")

	unknown := start(t).agent("a", "")
	unknown.uid = a.uid
	unknown.use(fresh)
	unknown.wantRefusal("not accepted")
}

func TestACertificateIsRenewedEvenAfterItHasExpired(t *testing.T) {
	t.Parallel()
	g := start(t, func(c *gateway.Config) { c.Agents.CertTTL = time.Second })
	g.connections("own", "a", &apiv1.Destinations{Opamp: new(apiv1.Destination)})
	a := g.agent("a", g.token("a"))
	a.use(a.begin())
	a.use(a.pollFor("a renewal", hasCertificate))
	testbed.Eventually(t, "the expiry", func() bool { return time.Now().After(a.certificate.Leaf.NotAfter) })
	if m := a.poll(); !hasCertificate(m) {
		t.Errorf("an expired certificate got %v", m)
	}
	g.config.Agents.RecoveryWindow = -1
	g.restart()
	a.web = nil
	a.wantRefusal("expired")
}

func TestABadCertificateRequestIsRefused(t *testing.T) {
	t.Parallel()
	g := start(t)
	a := g.agent("a", g.token("a"))
	a.begin()
	for _, csr := range []string{"", "-----BEGIN CERTIFICATE REQUEST-----\nAAAA\n-----END CERTIFICATE REQUEST-----\n"} {
		wantBadRequest(t, a.say(&up{ConnectionSettingsRequest: &protobufs.ConnectionSettingsRequest{Opamp: &protobufs.OpAMPConnectionSettingsRequest{
			CertificateRequest: &protobufs.CertificateRequest{Csr: []byte(csr)},
		}}}), "PKCS #10")
	}
}
