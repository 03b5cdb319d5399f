package enrollment_test

import (
	"context"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/enrollment"
	"github.com/yakgate/yakgate/internal/base/fault"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
	"github.com/yakgate/yakgate/signing/keyring"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

var identityKey = ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))

// fakeGateway is a Transport that issues real certificates.
type fakeGateway struct {
	dir  string
	keys *keyring.Keyring
	// edit, if set, changes each reply.
	edit func(*agentv1.Certificate)
}

func newFakeGateway(t *testing.T) *fakeGateway {
	dir := t.TempDir()
	expect.Must(keyring.Init(dir))
	return &fakeGateway{dir: dir, keys: expect.Must(keyring.Open(dir, nil))}
}

func (g *fakeGateway) issue(key, csr []byte) (*agentv1.Certificate, *x509.Certificate, error) {
	const uuid = "11111111-1111-4111-8111-111111111111"
	chain, _, err := g.keys.Issue(signing.Identity{TenantID: uuid, ServerID: uuid, AgentID: uuid, Key: key}, csr, time.Hour, nil)
	expect.OK(err)
	ca := expect.Must(x509.ParseCertificate(chain[1]))
	issued := &agentv1.Certificate{Chain: chain, Bundle: g.keys.Bundle(), RenewAfterMs: time.Minute.Milliseconds()}
	if g.edit != nil {
		g.edit(issued)
	}
	return issued, ca, nil
}

func (g *fakeGateway) Enroll(_ context.Context, _ string, req *agentv1.EnrollRequest) (*agentv1.Certificate, *x509.Certificate, error) {
	return g.issue(req.GetIdentityKey(), req.GetCsr())
}

func (g *fakeGateway) Renew(_ context.Context, _ string, req *agentv1.RenewRequest) (*agentv1.Certificate, *x509.Certificate, error) {
	return g.issue(signing.PublicKey(identityKey), req.GetCsr())
}

func (g *fakeGateway) client() enrollment.Client {
	return enrollment.Client{Address: "fake", IdentityKey: identityKey, Transport: g}
}

func (g *fakeGateway) request() enrollment.Request {
	return enrollment.Request{Token: enrollment.Token{Pin: g.keys.Pin()}}
}

func TestAReplyThatDoesNotVerifyIsRefused(t *testing.T) {
	g, other := newFakeGateway(t), newFakeGateway(t)
	foreign := expect.Must(other.client().Enroll(t.Context(), other.request()))
	earlier := expect.Must(g.client().Enroll(t.Context(), g.request()))
	for words, edit := range map[string]func(*agentv1.Certificate){
		"pinned root":            func(c *agentv1.Certificate) { c.Chain[2] = foreign.Chain[2].Raw },
		"is not from the":        func(c *agentv1.Certificate) { c.Chain = c.Chain[:2] },
		"verification failure":   func(c *agentv1.Certificate) { c.Chain[1] = foreign.Chain[1].Raw },
		"other keys":             func(c *agentv1.Certificate) { c.Chain[0] = earlier.Chain[0].Raw },
		"not signed by the root": func(c *agentv1.Certificate) { c.Bundle = foreign.SignedBundle },
	} {
		g.edit = edit
		wantFault(t, expect.Err(g.client().Enroll(t.Context(), g.request())), fault.InvalidSignature, words)
		wantFault(t, expect.Err(g.client().Renew(t.Context(), earlier)), fault.InvalidSignature, words)
	}
}

func TestSavedCredentialsVerifyOnlyWithTheirIdentityKey(t *testing.T) {
	g := newFakeGateway(t)
	c := expect.Must(g.client().Enroll(t.Context(), g.request()))
	saved := &agentv1.Certificate{Chain: [][]byte{c.Chain[0].Raw, c.Chain[1].Raw, c.Chain[2].Raw}, Bundle: c.SignedBundle}
	loaded := expect.Must(enrollment.VerifyCredentials(g.keys.Pin(), signing.PublicKey(identityKey), c.Key, saved))
	expect.Must(g.client().Renew(t.Context(), loaded))
	if _, err := enrollment.VerifyCredentials(g.keys.Pin(), make([]byte, ed25519.PublicKeySize), c.Key, saved); err == nil {
		t.Error("the credentials verified with another identity key")
	}
}

func TestAGatewayWhoseCAWasRetiredIsRefused(t *testing.T) {
	g := newFakeGateway(t)
	stale := &fakeGateway{keys: expect.Must(keyring.Open(g.dir, nil))}
	for range 3 { // the phases of one rotation
		expect.Must(g.keys.Rotate(g.keys.Generation(), nil))
	}
	current := expect.Must(g.client().Enroll(t.Context(), g.request()))

	wantFault(t, expect.Err(stale.client().Renew(t.Context(), current)), fault.Unauthorized, "does not list")
	again := stale.request()
	again.Previous = current
	wantFault(t, expect.Err(stale.client().Enroll(t.Context(), again)), fault.Unauthorized, "does not list")
}

func TestRenewalIsDueWhenTheGatewaySaysUnlessThatIsPastTheCertificate(t *testing.T) {
	g, now := newFakeGateway(t), time.Now()
	c := g.client()
	c.Now = func() time.Time { return now }
	if wait := expect.Must(c.Enroll(t.Context(), g.request())).RenewAt.Sub(now); wait != time.Minute {
		t.Errorf("renewal is due in %s, and the gateway said a minute", wait)
	}
	g.edit = func(c *agentv1.Certificate) { c.RenewAfterMs = (48 * time.Hour).Milliseconds() }
	got := expect.Must(c.Enroll(t.Context(), g.request()))
	if wait, want := got.RenewAt.Sub(now), got.Chain[0].NotAfter.Sub(got.Chain[0].NotBefore)/2; wait != want {
		t.Errorf("renewal is due in %s, want half the certificate's life, %s", wait, want)
	}
}

func TestAMistakeInTheClientIsNamed(t *testing.T) {
	request := enrollment.Request{}
	wantFault(t, expect.Err(enrollment.Client{}.Enroll(t.Context(), request)), fault.InvalidArgs, "IdentityKey")
	c := enrollment.Client{IdentityKey: expect.Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))}
	wantFault(t, expect.Err(c.Enroll(t.Context(), request)), fault.InvalidArgs, "Ed25519")
	c.IdentityKey = identityKey
	wantFault(t, expect.Err(c.Enroll(t.Context(), request)), fault.InvalidArgs, "HOST:PORT")
	wantFault(t, expect.Err(c.Renew(t.Context(), nil)), fault.InvalidArgs, "credentials")
}

// serve runs an HTTPS server with the gateway's certificate, and returns a client of it with the default transport.
func (g *fakeGateway) serve(t *testing.T, handler http.HandlerFunc) enrollment.Client {
	server := httptest.NewUnstartedServer(handler)
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.TLS = &tls.Config{Certificates: []tls.Certificate{*expect.Must(g.keys.ServerCertificate())}}
	server.StartTLS()
	t.Cleanup(server.Close)
	return enrollment.Client{Address: server.Listener.Addr().String(), IdentityKey: identityKey}
}

func TestTheTokenIsNotSentToAServerWithAnotherRoot(t *testing.T) {
	var requests atomic.Int32
	c := newFakeGateway(t).serve(t, func(http.ResponseWriter, *http.Request) { requests.Add(1) })
	_, err := c.Enroll(t.Context(), newFakeGateway(t).request())
	wantFault(t, err, fault.Unauthorized, "pin")
	if _, retryable := enrollment.Retryable(err); retryable || requests.Load() != 0 {
		t.Errorf("retryable is %t, and the server got %d requests", retryable, requests.Load())
	}
}

func TestABusyGatewayAndAFailureOnTheWayAreRetryable(t *testing.T) {
	g := newFakeGateway(t)
	for want, handler := range map[time.Duration]http.HandlerFunc{
		0: func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusBadGateway) },
		time.Second: func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Type", "application/x-protobuf")
			w.WriteHeader(http.StatusTooManyRequests)
			_, _ = w.Write(expect.Must(proto.Marshal(fault.New(fault.LimitExceeded, "busy").After(time.Second).Proto())))
		},
	} {
		_, err := g.serve(t, handler).Enroll(t.Context(), g.request())
		if wait, ok := enrollment.Retryable(err); !ok || wait != want {
			t.Errorf("%v: retryable is %t after %s, want true after %s", err, ok, wait, want)
		}
	}
}
