package issuer

import (
	"context"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/boltstore"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
	"github.com/yakgate/yakgate/signing/frames"
	"github.com/yakgate/yakgate/signing/keyring"
	"github.com/yakgate/yakgate/test/testbed/accesstest"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

const (
	day      = 24 * time.Hour
	window   = 7 * day
	remote   = "192.0.2.1:40000"
	tenantID = "11111111-1111-4111-8111-111111111111"
	serverID = "abcdefab-2222-4222-8222-222222222222"
)

func wantRefusal(t *testing.T, err error, reason string) {
	t.Helper()
	if !fault.Is(err, fault.Unauthorized) || fault.IsRetryable(err) || fault.From(err).Details["reason"] != reason {
		t.Errorf("got %v, want a final refusal as %s", err, reason)
	}
}

// site is one gateway of an installation.
type site struct {
	*Service
	ctx     context.Context
	dataDir string
	admin   access.Principal
}

// run gives a test a fresh installation, and a clock that moves only when it sleeps.
func run(t *testing.T, test func(*testing.T, *site)) {
	synctest.Test(t, func(t *testing.T) { test(t, newSite(t)) })
}

func newSite(t *testing.T) *site {
	s := site{ctx: t.Context(), dataDir: t.TempDir(), admin: accesstest.Owner(tenantID)}
	expect.Must(keyring.Init(s.dataDir))
	return s.gateway(newStore(t))
}

func newStore(t *testing.T) store.Store {
	db := expect.Must(boltstore.Open(filepath.Join(t.TempDir(), "db")))
	t.Cleanup(func() { expect.OK(db.Close()) })
	return db
}

// gateway starts another gateway with the same credentials.
func (s *site) gateway(db store.Store) *site {
	other := *s
	other.Service = New(Config{Store: db, Keys: expect.Must(keyring.Open(s.dataDir, nil)), Fleet: fleet.NewDirectory(db, nil), RecoveryWindow: window})
	return &other
}

func (s *site) token(req *apiv1.CreateTokenRequest) string {
	return expect.Must(s.CreateToken(s.ctx, s.admin, req)).GetSecret()
}

func (s *site) revokeToken(token string) {
	expect.Must(s.RevokeToken(s.ctx, s.admin, &apiv1.RevokeTokenRequest{Id: token}))
}

func (s *site) tokens(p access.Principal) (tokens []*apiv1.Token) {
	for req := (&apiv1.ListTokensRequest{PageSize: 2}); ; {
		page := expect.Must(s.ListTokens(s.ctx, p, req))
		tokens = append(tokens, page.GetTokens()...)
		if req.PageToken = page.GetNextPageToken(); req.PageToken == "" {
			return tokens
		}
	}
}

func (s *site) events(eventType string) (found []*apiv1.Event) {
	for p := range store.Partition(store.Partitions) {
		events, _, err := s.store.Events(s.ctx, p, 0, 10_000)
		for _, stored := range expect.Must(events, err) {
			e := new(apiv1.Event)
			if expect.OK(proto.Unmarshal(stored.Data, e)); e.GetType() == eventType {
				found = append(found, e)
			}
		}
	}
	return found
}

// host is the agent's side: an identity key, and the latest certificate.
type host struct {
	key        ed25519.PrivateKey
	csr        []byte
	cert       *x509.Certificate
	id         signing.Identity
	renewAfter time.Duration
}

func newHost() *host {
	_, key, err := ed25519.GenerateKey(nil)
	tlsKey := expect.Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	return &host{key: expect.Must(key, err), csr: expect.Must(x509.CreateCertificateRequest(rand.Reader, new(x509.CertificateRequest), tlsKey))}
}

func (h *host) request(token string) *agentv1.EnrollRequest {
	return &agentv1.EnrollRequest{
		Token: token, IdentityKey: signing.PublicKey(h.key), Csr: h.csr, Proof: expect.Must(frames.Prove(h.key, h.csr, time.Now())),
		Name: "web", Host: &agentv1.Host{Fingerprint: "f1", Capabilities: []string{"nginx"}},
	}
}

func (h *host) enroll(s *site, token string) error {
	return h.keep(s.Enroll(s.ctx, h.request(token), remote))
}

func (h *host) renew(s *site) error {
	return h.keep(s.Renew(s.ctx, &agentv1.RenewRequest{Certificate: h.cert.Raw, Csr: h.csr, Proof: expect.Must(frames.Prove(h.key, h.csr, time.Now()))}, remote))
}

func (h *host) keep(c *agentv1.Certificate, err error) error {
	if err == nil {
		h.cert = expect.Must(x509.ParseCertificate(c.GetChain()[0]))
		h.id, h.renewAfter = expect.Must(signing.IdentityOf(h.cert)), time.Duration(c.GetRenewAfterMs())*time.Millisecond
		expect.Must(signing.OpenBundle(c.GetBundle(), expect.Must(x509.ParseCertificate(c.GetChain()[2]))))
	}
	return err
}

func (s *site) reserved(token string) *host {
	h := newHost()
	expect.OK(h.enroll(s, token))
	return h
}

func (s *site) bound(token string) *host {
	h := s.reserved(token)
	expect.OK(s.Bind(s.ctx, h.id))
	return h
}

// failing is a store whose commit with a given number fails, before or after it
// is applied.
type failing struct {
	store.Store
	commitsLeft int
	applied     bool
}

func (f *failing) Commit(ctx context.Context, c store.Commit) error {
	if f.commitsLeft--; f.commitsLeft != -1 {
		return f.Store.Commit(ctx, c)
	}
	if f.applied {
		expect.OK(f.Store.Commit(ctx, c))
	}
	return fault.Retry(fault.Unavailable, "%w", store.ErrUnknown)
}
