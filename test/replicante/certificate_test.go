//go:build unix

package replicante

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// withCertificate returns a caller that has no API key. As Core does, it sends its certificate whichever CAs the
// gateway names.
func (c caller) withCertificate(pair tls.Certificate, ca []byte) caller {
	config := &tls.Config{
		RootCAs:              x509.NewCertPool(),
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &pair, nil },
	}
	config.RootCAs.AppendCertsFromPEM(ca)
	transport := &http.Transport{TLSClientConfig: config, ForceAttemptHTTP2: true}
	c.t.Cleanup(transport.CloseIdleConnections)
	c.http = &http.Client{Transport: transport, Timeout: testbed.Timeout}
	c.key = ""
	return c
}

// certified returns a caller with a new certificate for the API key of g.
func certified(t *testing.T, g *harness.Gateway) (caller, *apiv1.KeyCertificate) {
	identity, issued, err := g.Client.NewKeyCertificate(g.Context(), 0)
	expect.OK(err)
	return callerOf(t, g, "db1").withCertificate(expect.Must(tls.X509KeyPair(identity, identity)), []byte(issued.GetCaPem())), issued
}

func TestACertificateHasItsKeysRightsUntilTheKeyIsRevoked(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	g.Agent("db1", scripts(t, "backup", "true"))
	made := expect.Must(g.Client.Access.CreateKey(g.Context(), &apiv1.CreateKeyRequest{
		Name: "core", Role: apiv1.Role_ROLE_ENQUEUER, CommandTypes: []string{"PING"},
	}))
	keyID, dir := made.GetKey().GetId(), filepath.Join(t.TempDir(), "pki")
	got := g.As(made.GetSecret()).CLI("key", "certificate", dir)
	identity, err := os.ReadFile(filepath.Join(dir, "client.pem"))
	// Core reads a key in PKCS #8, and no other form of an ECDSA key.
	if block, _ := pem.Decode(identity); err != nil || block.Type != "PRIVATE KEY" || !strings.Contains(got.Stdout, keyID) {
		t.Fatalf("got %+v, %v", got, err)
	}
	if mode := expect.Must(os.Stat(filepath.Join(dir, "client.pem"))).Mode(); mode != 0o600 {
		t.Errorf("the private key has the mode %s", mode)
	}
	if again := g.CLI("key", "certificate", dir); !strings.Contains(again.Stderr, "exists") {
		t.Errorf("a second run gave %+v", again)
	}
	pair := expect.Must(tls.X509KeyPair(identity, identity))
	owner := callerOf(t, g, "db1")
	c := owner.withCertificate(pair, expect.Must(os.ReadFile(filepath.Join(dir, "ca.pem"))))

	a := c.await(c.schedule(ping, "", "X-Ticket", "OPS-7"), "DONE")
	if job := g.Await(a.Payload.JobID, succeeded); job.GetOrderedBy() != "key:core/"+keyID || a.Headers["x-ticket"] != "OPS-7" {
		t.Errorf("got %+v, ordered by %s", a, job.GetOrderedBy())
	}
	c.refused(c.post(script+"backup", ""), http.StatusForbidden, "FreeForm", "SCRIPT_RUN")
	c.refused(c.post(ping, "", "Yakgate-Tenant", "other"), http.StatusForbidden, "FreeForm", "only an owner key")
	c.schedule(script+"backup", "", "Authorization", "Bearer "+owner.key)
	api := c
	api.base = "https://" + g.APIAddr + "/v1/"
	if r := api.get("whoami"); r.status != http.StatusUnauthorized {
		t.Errorf("the API took the certificate: %s", r.body)
	}
	events := g.Events(&apiv1.EventFilter{Types: []string{"KEY_CERTIFICATE_ISSUED"}})
	if len(events) != 1 || events[0].GetActor() != "key:core/"+keyID || events[0].GetDetails()["serial"] != pair.Leaf.SerialNumber.Text(16) {
		t.Errorf("the events are %v", events)
	}

	expect.Must(g.Client.Access.RevokeKey(g.Context(), &apiv1.RevokeKeyRequest{Id: keyID}))
	c.refused(c.get("info/agent"), http.StatusUnauthorized, "FreeForm", "was revoked")
}

func TestACertificateEndsWithItsKeyAndActsInItsTenant(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	g.Agent("db1")
	made := expect.Must(g.Client.Access.CreateKey(g.Context(), &apiv1.CreateKeyRequest{
		Name: "brief", Role: apiv1.Role_ROLE_VIEWER, Ttl: durationpb.New(time.Hour),
	}))
	if _, issued := certified(t, g.As(made.GetSecret())); !issued.GetExpiresAt().AsTime().Equal(made.GetKey().GetExpiresAt().AsTime().Truncate(time.Second)) {
		t.Errorf("the certificate ends at %s, and its key at %s", issued.GetExpiresAt().AsTime(), made.GetKey().GetExpiresAt().AsTime())
	}

	expect.Must(g.Client.Access.CreateTenant(g.Context(), &apiv1.CreateTenantRequest{Name: "other"}))
	dir := t.TempDir()
	g.CLI("key", "certificate", "--tenant", "other", dir)
	path := filepath.Join(dir, "client.pem")
	c := callerOf(t, g, "db1").withCertificate(expect.Must(tls.LoadX509KeyPair(path, path)), expect.Must(os.ReadFile(filepath.Join(dir, "ca.pem"))))
	c.refused(c.get("info/agent"), http.StatusNotFound, "FreeForm", "db1")
	if r := c.do(http.MethodGet, "info/agent", "", "Yakgate-Tenant", "default"); r.status != http.StatusOK {
		t.Errorf("an owner's certificate cannot name a tenant: %s", r.body)
	}
}

func TestOnlyTheGatewaysCertificateForAKeyIsAccepted(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	owner := callerOf(t, g, "db1")
	_, issued := certified(t, g)
	self := owner.withCertificate(expect.Must(tls.LoadX509KeyPair(testbed.SelfSigned(t))), []byte(issued.GetCaPem()))
	self.refused(self.get("info/agent"), http.StatusUnauthorized, "FreeForm", "yakgate key certificate")

	for says, req := range map[string]*apiv1.IssueKeyCertificateRequest{
		"CERTIFICATE REQUEST": {CsrPem: issued.GetCertificatePem()},
		"PKCS #10":            {CsrPem: strings.ReplaceAll(issued.GetCaPem(), "CERTIFICATE", "CERTIFICATE REQUEST")},
	} {
		if _, err := g.Client.Access.IssueKeyCertificate(g.Context(), req); !fault.Is(err, fault.InvalidArgs) || !strings.Contains(err.Error(), says) {
			t.Errorf("got %v, want %q", err, says)
		}
	}
	if _, _, err := g.Client.NewKeyCertificate(g.Context(), -time.Hour); !fault.Is(err, fault.InvalidArgs) {
		t.Errorf("a negative ttl gave %v", err)
	}
}

func TestACertificateIsIssuedOverREST(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	api := callerOf(t, g, "db1")
	api.base = "https://" + g.APIAddr + "/v1/"
	key := expect.Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	// What the request asks for is ignored.
	asked := &x509.CertificateRequest{DNSNames: []string{"localhost"}, URIs: []*url.URL{{Scheme: "yakgate", Host: "gateway"}}}
	csr := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE REQUEST", Bytes: expect.Must(x509.CreateCertificateRequest(rand.Reader, asked, key))})
	r := api.do(http.MethodPost, "key-certificates", string(expect.Must(json.Marshal(map[string]string{"csr_pem": string(csr), "ttl": "60s"}))))
	issued := decode[struct {
		PEM string `json:"certificate_pem"`
	}](t, r, http.StatusOK, "")
	block, _ := pem.Decode([]byte(issued.PEM))
	cert := expect.Must(x509.ParseCertificate(block.Bytes))
	if !key.PublicKey.Equal(cert.PublicKey) || len(cert.DNSNames) > 0 || len(cert.URIs) != 1 || cert.URIs[0].Host != "api-key" || time.Until(cert.NotAfter) > time.Minute {
		t.Errorf("it is for %v and %v until %s", cert.DNSNames, cert.URIs, cert.NotAfter)
	}
}
