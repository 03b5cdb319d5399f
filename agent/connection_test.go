package agent_test

import (
	"bytes"
	"crypto/x509"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/yakgate/yakgate/agent"
	"github.com/yakgate/yakgate/enrollment"
	"github.com/yakgate/yakgate/internal/base/fault"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
	"github.com/yakgate/yakgate/test/testbed"
)

func goodbyeAt(when int, e *fault.Error) func(int) *agentv1.Goodbye {
	return func(n int) *agentv1.Goodbye {
		if n != when {
			return nil
		}
		return &agentv1.Goodbye{Error: e.Proto()}
	}
}

func TestEnrolmentIsRetriedWithTheSameKeyAndThenNeverAgain(t *testing.T) {
	bothTransports(t, func(t *testing.T, transport agent.Transport) {
		r := newRig(t, script{enrol: func(n int) error {
			switch n {
			case 1:
				return fault.New(fault.Unauthorized, "the token has expired")
			case 2:
				return fault.Retry(fault.Unavailable, "the store is away")
			}
			return nil
		}})
		r.config.Transport = transport
		if err := r.start().result(); !fault.Is(err, fault.Unauthorized) || !strings.Contains(err.Error(), "expired") {
			t.Fatalf("a refused token gave %v", err)
		}
		a, first := r.connect()
		a.stop()
		r.config.Token = "no longer looked at"
		_, second := r.connect()
		if e := r.enrolments; len(e) != 3 || !bytes.Equal(e[0].GetIdentityKey(), e[2].GetIdentityKey()) || e[2].GetName() != "web-1" || e[2].GetHost().GetFingerprint() != "f" {
			t.Fatalf("enrolled with %v", e)
		}
		if first.hello.GetInstanceId() == second.hello.GetInstanceId() || !first.cert.Equal(second.cert) {
			t.Fatal("a restart must change the instance and keep the certificate")
		}
		if mode := must(os.Stat(r.config.StateDir)).Mode().Perm(); mode != 0o700 {
			t.Fatalf("the state folder has mode %o", mode)
		}
	})
}

func TestAStartThatCannotWorkEndsWithItsCause(t *testing.T) {
	t.Parallel()
	r := newRig(t, script{})
	for token, want := range map[string]string{
		"": "has no token", r.token[:len(r.token)-1]: "mistyped", enrollment.Token{Pin: signing.Pin{1}}.Text(): "does not match the pin",
	} {
		r.config.Token = token
		if err := r.start().result(); !fault.Is(err, fault.Unauthorized) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	if enrolments, _, _ := r.counts(); enrolments != 0 {
		t.Fatal("a token went to a server with another root")
	}
	r.config.Token = "\uFEFF" + r.token + "\r\n"
	a, _ := r.connect()
	if err := r.start().result(); !fault.Is(err, fault.Conflict) {
		t.Errorf("a second agent on the folder got %v", err)
	}
	a.stop()
	for text, code := range map[string]fault.Code{`{"format": 2}`: fault.UnsupportedVersion, `{"form`: fault.InvalidArgs} {
		check(t, os.WriteFile(filepath.Join(r.config.StateDir, "identity.json"), []byte(text), 0o600))
		if err := r.start().result(); !fault.Is(err, code) || string(r.read("identity.json")) != text {
			t.Errorf("%s gave %v", text, err)
		}
	}
}

func TestAMistakeInTheConfigurationIsNamed(t *testing.T) {
	t.Parallel()
	r := newRig(t, script{})
	for want, spoil := range map[string]func(*agent.Config){
		`allow: this agent has no command "shel" (did you mean "SHELL"?)`: func(c *agent.Config) { c.Allow = []string{"shel"} },
		"deny:":                  func(c *agent.Config) { c.Deny = []string{"nope"} },
		"is not HOST:PORT":       func(c *agent.Config) { c.Gateways = []string{"https://gateway:7443"} },
		"gateway: is required":   func(c *agent.Config) { c.Gateways = []string{" "} },
		"state-dir: is required": func(c *agent.Config) { c.StateDir = "" },
		"order-key:":             func(c *agent.Config) { c.OrderKeys = [][]byte{{1}} },
		"registered once":        func(c *agent.Config) { c.Commands = slices.Concat(c.Commands, c.Commands) },
	} {
		config := r.config
		spoil(&config)
		if _, err := agent.New(config); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	if got, err := agent.ParseTransport(" WebSocket"); got != agent.WebSocket || err != nil {
		t.Errorf("got %v, %v", got, err)
	}
	if _, err := agent.ParseTransport("grcp"); err == nil || !strings.Contains(err.Error(), `did you mean "grpc"`) {
		t.Errorf("got %v", err)
	}
	r.config.Allow = []string{"shell"}
	if _, c := r.connect(); !slices.Contains(c.hello.GetHost().GetAllowedCommands(), "SHELL") {
		t.Error("--allow shell did not allow SHELL")
	}
}

func TestALapsedEnrolmentIsDoneAgainWithTheSameKey(t *testing.T) {
	t.Parallel()
	r := newRig(t, script{hello: goodbyeAt(1, fault.New(fault.Unauthorized, "the enrolment is void"))})
	r.connect()
	if e := r.enrolments; len(e) != 2 || !bytes.Equal(e[0].GetIdentityKey(), e[1].GetIdentityKey()) {
		t.Fatalf("enrolled with %v", e)
	}
}

func TestARevokedAgentKeepsItsKeysAndDoesNotUseItsTokenAgain(t *testing.T) {
	slow(t)
	t.Parallel()
	r := newRig(t, script{heartbeat: 200 * time.Millisecond, hello: goodbyeAt(2, fault.New(fault.Unauthorized, "revoked"))})
	_, c := r.connect()
	keys := r.read("credentials.json")
	c.send(&agentv1.Goodbye{Error: fault.New(fault.Unauthorized, "revoked").Proto()})
	r.awaitLog("enrol with a new token")
	r.accept()
	if enrolments, _, _ := r.counts(); enrolments != 1 || !bytes.Equal(keys, r.read("credentials.json")) {
		t.Fatalf("enrolled %d times, or changed its keys", enrolments)
	}
}

func TestACertificateThatExpiredWhileTheAgentWasOffIsRenewedBeforeItDials(t *testing.T) {
	t.Parallel()
	r := newRig(t, script{certificateLife: time.Minute})
	a, first := r.connect()
	a.stop()
	r.config.Now = func() time.Time { return time.Now().Add(2 * time.Minute) }
	if _, c := r.connect(); c.cert.Equal(first.cert) {
		t.Fatal("dialled with the old certificate")
	}
}

func TestARefusedCertificateIsRenewedAtOnce(t *testing.T) {
	bothTransports(t, func(t *testing.T, transport agent.Transport) {
		var first *x509.Certificate
		for _, s := range []script{
			{hello: goodbyeAt(1, fault.New(fault.Unauthorized, "old serial").With("renew", "true"))},
			{refuseCertificate: func(c *x509.Certificate) bool {
				if first == nil {
					first = c
				}
				return c.Equal(first)
			}},
		} {
			r := newRig(t, s)
			r.config.Transport = transport
			r.connect()
			if enrolments, renewals, _ := r.counts(); enrolments != 1 || renewals != 1 {
				t.Fatalf("%d enrolments and %d renewals", enrolments, renewals)
			}
		}
	})
}

func TestShortCertificatesRenewWhileAJobRunsEvenIfTheyCannotBeSaved(t *testing.T) {
	slow(t)
	t.Parallel()
	r := newRig(t, script{certificateLife: 3 * time.Second})
	a, c := r.connect()
	c.begin(r.request(order("k", "CHANGE", `{"wait":true}`)))
	receive(t, "the command", r.waiting)
	// A folder where the draft must go fails each save, even for root.
	check(t, os.MkdirAll(filepath.Join(r.config.StateDir, "credentials.json.new", "in the way"), 0o700))
	saved := r.read("credentials.json")
	for range 2 {
		next := r.accept()
		if next.cert.Equal(c.cert) || bytes.Equal(next.cert.RawSubjectPublicKeyInfo, c.cert.RawSubjectPublicKeyInfo) {
			t.Fatal("connected again with the same key")
		}
		c = next
	}
	close(r.release)
	for _, ok := c.next().(*agentv1.CommandResult); !ok; _, ok = c.next().(*agentv1.CommandResult) {
		c = r.accept()
	}
	c.acknowledge(jobID("k"), 1)
	a.stop()
	if !bytes.Equal(saved, r.read("credentials.json")) {
		t.Fatal("a failed save changed the credentials")
	}
	r.wantStarts(1)
	receive(t, "a restart from the old certificate", r.start().Ready())
}

func TestTheAgentFollowsARotationAndThenRefusesAGatewayThatDidNot(t *testing.T) {
	t.Parallel()
	r := newRig(t, script{})
	stale := gatewayOn(t, r.dir, script{trusting: true})
	a, c := r.connect()
	issuer := c.cert.AuthorityKeyId
	for phase := range 3 {
		move := c.sign(&agentv1.Move{})
		r.rotate()
		c.sendFrame(move)
		if c = r.accept(); phase == 1 {
			c = r.accept()
		}
		if renewed := !bytes.Equal(c.cert.AuthorityKeyId, issuer); renewed != (phase >= 1) {
			t.Fatalf("after phase %d, renewed=%t", phase, renewed)
		}
		c.quiet()
	}
	a.stop()
	r.config.Gateways = []string{stale.addr}
	a = r.start()
	r.awaitLog("does not list")
	select {
	case <-a.Ready():
		t.Fatal("the agent went back to retired keys")
	default:
	}
}

func TestAMovedAgentKeepsItsConnectionUntilAnotherGatewayWelcomesIt(t *testing.T) {
	t.Parallel()
	var open atomic.Bool
	r := newRig(t, script{hello: func(n int) *agentv1.Goodbye {
		if n == 1 {
			return nil
		}
		return &agentv1.Goodbye{Error: fault.Retry(fault.Unavailable, "draining").Proto(), RetryAfter: durationpb.New(time.Hour)}
	}})
	other := gatewayOn(t, r.dir, script{hello: func(int) *agentv1.Goodbye {
		if open.Load() {
			return nil
		}
		return &agentv1.Goodbye{Error: fault.Retry(fault.Unavailable, "starting").Proto()}
	}})
	r.config.Gateways = append(r.config.Gateways, other.addr)
	_, c := r.connect()
	c.send(&agentv1.Move{})
	testbed.Eventually(t, "some dials", func() bool { _, _, hellos := other.counts(); return hellos >= 3 })
	c.quiet()
	open.Store(true)
	other.accept().quiet()
	if c.next() != nil {
		t.Fatal("the old connection is still in use")
	}
	if _, _, hellos := r.counts(); hellos > 2 {
		t.Fatalf("dialled a gateway %d times that asked for an hour's peace", hellos)
	}
}

func TestAnAgentThatKeepsBeingEvictedTellsItselfFromACopyOfItsMemory(t *testing.T) {
	t.Parallel()
	r := newRig(t, script{})
	_, c := r.connect()
	for evictions, wantNew := range []bool{false, true, false} {
		before := c.hello.GetInstanceId()
		c.send(&agentv1.Goodbye{Error: fault.Retry(fault.Conflict, "taken over").Proto()})
		if c = r.accept(); (c.hello.GetInstanceId() != before) != wantNew {
			t.Fatalf("after %d evictions the instance went from %s to %s", evictions+1, before, c.hello.GetInstanceId())
		}
	}
}

func TestASilentLinkIsReplaced(t *testing.T) {
	bothTransports(t, func(t *testing.T, transport agent.Transport) {
		slow(t)
		r := newRig(t, script{heartbeat: 200 * time.Millisecond})
		nat := testbed.Proxy(t, r.addr)
		r.config.Gateways, r.config.Transport = []string{nat.Addr}, transport
		r.connect()
		nat.Forget()
		r.accept()
	})
}

func TestAHostThatHangsDoesNotHoldBackHeartbeats(t *testing.T) {
	slow(t)
	t.Parallel()
	r := newRig(t, script{heartbeat: 300 * time.Millisecond})
	_, c := r.connect()
	r.host.hang.Store(true)
	// Were they held back, the agent would find each connection dead before its second.
	for beats, deadline := 0, time.After(testbed.Timeout); beats < 3; {
		select {
		case beat := <-c.beats:
			if beats++; beat.GetSystemLoad().GetCpuPercent() != 7 || beat.GetCapabilityHash() != c.hello.GetCapabilityHash() {
				t.Fatalf("got %v", beat)
			}
		case c = <-r.connected:
			beats = 0
		case <-deadline:
			t.Fatal("gave up waiting for heartbeats")
		}
	}
}

func TestAutoFallsBackWhenHTTP2DoesNotGetThrough(t *testing.T) {
	for name, s := range map[string]script{"refused": {protocols: []string{"http/1.1"}}, "ignored": {protocols: []string{}}, "stalled": {stallHTTP2: true}} {
		t.Run(name, func(t *testing.T) {
			if s.stallHTTP2 {
				slow(t)
			}
			t.Parallel()
			r := newRig(t, s)
			if _, c := r.connect(); c.transport != "websocket" {
				t.Fatalf("connected by %s", c.transport)
			}
		})
	}
}

func TestAForgedOrReplayedFrameRunsNothingAndEndsTheConnection(t *testing.T) {
	t.Parallel()
	r := newRig(t, script{})
	_, c := r.connect()
	read := r.request(order("k", "READ", "{}"))
	stolen := c.sign(read)
	for name, frame := range map[string]func() *agentv1.Frame{
		"repeated": func() *agentv1.Frame {
			f := c.sign(&agentv1.HeartbeatReply{})
			c.sendFrame(f)
			return f
		},
		"old": func() *agentv1.Frame {
			return must(c.session.Sign(r.keys.CommandKey(), agentv1.EventType_COMMAND_REQUEST, read, "", time.Now().Add(-time.Hour)))
		},
		"of an unknown type, unsigned": func() *agentv1.Frame { return &agentv1.Frame{Type: 99} },
	} {
		if c.sendFrame(frame()); c.next() != nil {
			t.Fatalf("answered a frame that is %s", name)
		}
		c = r.accept()
	}
	c.sendFrame(must(c.session.Sign(r.keys.CommandKey(), 99, read, "", time.Now())))
	c.quiet()
	if c.sendFrame(stolen); c.next() != nil {
		t.Fatal("answered a frame of another connection")
	}
	r.wantStarts(0)
}

func TestChangingAnyOneByteOfARequestMakesTheAgentRefuseIt(t *testing.T) {
	slow(t)
	t.Parallel()
	r := newRig(t, script{})
	r.config.Transport = agent.WebSocket
	a, c := r.connect()
	req := r.request(order("k", "READ", "{}"))
	sent := time.Now()
	seal := func() *agentv1.Frame {
		return must(c.session.Sign(r.keys.CommandKey(), agentv1.EventType_COMMAND_REQUEST, req, "", sent))
	}
	for i := range seal().GetMessage() {
		f := seal()
		f.Message[i] ^= 1 << (i % 8)
		if c.sendFrame(f); c.next() != nil {
			t.Fatalf("answered a request whose byte %d was changed", i)
		}
		a.stop() // a new run does not back off
		for len(r.connected) > 0 {
			<-r.connected
		}
		for a, c = r.connect(); !c.alive(); {
			c = r.accept()
		}
	}
	r.wantStarts(0)
	c.sendFrame(seal())
	expect[*agentv1.CommandAck](c)
	c.finish()
	r.wantStarts(1)
}

func (c *conn) alive() bool {
	c.send(&agentv1.JournalInquiry{})
	return c.next() != nil
}

func TestAClockThatIsOffIsNamedAndTheAgentRecoversWhenItIsPutRight(t *testing.T) {
	t.Parallel()
	for _, skew := range []time.Duration{10 * time.Minute, -10 * time.Minute} {
		r := newRig(t, script{})
		var off atomic.Int64
		r.config.Now = func() time.Time { return time.Now().Add(time.Duration(off.Load())) }
		off.Store(int64(skew))
		r.start()
		r.awaitLog("clock")
		off.Store(int64(skew / 100))
		r.accept().quiet()
	}
}
