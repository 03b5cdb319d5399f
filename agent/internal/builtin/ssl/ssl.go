// Package ssl obtains certificates by ACME, and installs them or a customer's own certificates on sites. Keys never
// leave the host. A chain and its key are written only after they have passed every check. A site keeps its copy of
// a certificate until SSL_APPLY replaces it.
package ssl

import (
	"crypto/x509"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/internal/builtin/site"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

const letsEncrypt = "https://acme-v02.api.letsencrypt.org/directory"

// Config says how certificates are obtained. The zero value uses Let's Encrypt.
type Config struct {
	// DirectoryURL is the ACME directory for a job that names none.
	DirectoryURL string `yaml:"directory_url"`
	// CARoots are PEM files of CAs to trust beside the system's, for an ACME
	// server's own TLS and for the chains that are applied.
	CARoots []string `yaml:"ca_roots"`
	// DNSHook is the program that DNS-01 needs. It is run with "present" or
	// "cleanup", the name of a TXT record and its value.
	DNSHook string `yaml:"dns_hook"`
	// DNSWait is a pause between the hook and the CA's check, for records to spread.
	DNSWait time.Duration `yaml:"dns_wait"`
}

// Certificates are the certificates of one host.
type Certificates struct {
	cfg   Config
	dir   string
	sites *site.Sites
	store *store
	now   func() time.Time
	// issuing is held by the one SSL_ISSUE that runs, so that two jobs for the
	// same names make one order.
	issuing chan struct{}
}

// New returns the certificates that are kept under stateDir. It touches nothing.
func New(cfg Config, stateDir string, sites *site.Sites) *Certificates {
	dir := filepath.Join(stateDir, "ssl")
	return &Certificates{
		cfg: cfg, dir: dir, sites: sites, store: &store{dir: filepath.Join(dir, "certificates")},
		now: time.Now, issuing: make(chan struct{}, 1),
	}
}

// Commands returns SSL_ISSUE and SSL_APPLY.
func (c *Certificates) Commands() []command.Command {
	return []command.Command{
		{Spec: commandspec.MustBuiltin(commandspec.SSLIssue), Run: c.issue},
		{Spec: commandspec.MustBuiltin(commandspec.SSLApply), Run: c.apply},
	}
}

// Describe adds the certificates to a host's description. For each certificate it reports the oldest copy in use,
// so a certificate stays due for renewal until the renewed copy is applied to every site.
func (c *Certificates) Describe(host *agentv1.Host) {
	shown := map[string]site.Certificate{}
	for _, inUse := range c.sites.Certificates() {
		if other, ok := shown[inUse.Name]; !ok || inUse.NotBefore.Before(other.NotBefore) {
			shown[inUse.Name] = inUse
		}
	}
	renewedFor := map[string]string{}
	for _, stored := range c.store.list() {
		_, inUse := shown[stored.Name]
		if !inUse {
			shown[stored.Name] = stored.Certificate
		}
		// Stop renewing a certificate that its sites have dropped, because every renewal would fail.
		if stored.AutoRenew && (inUse || !stored.Applied) {
			renewedFor[stored.Name] = stored.IssuedByJob
		}
	}
	for _, name := range slices.Sorted(maps.Keys(shown)) {
		cert := shown[name]
		job, renews := renewedFor[name]
		host.Certificates = append(host.Certificates, &agentv1.SiteCertificate{
			Name: name, Domains: slices.Clone(cert.Domains), Serial: cert.Serial,
			NotBefore: timestamppb.New(cert.NotBefore), NotAfter: timestamppb.New(cert.NotAfter),
			AutoRenew: renews, IssuedByJob: job,
		})
	}
}

func (c *Certificates) roots() (*x509.CertPool, error) {
	pool, err := x509.SystemCertPool()
	if err != nil {
		pool = x509.NewCertPool()
	}
	for _, path := range c.cfg.CARoots {
		text, err := os.ReadFile(path)
		if err != nil {
			return nil, fault.New(fault.WrongState, "the agent's setting ca_roots: %w", err)
		}
		if !pool.AppendCertsFromPEM([]byte(normalizePEM(string(text)))) {
			return nil, fault.New(fault.WrongState, "the agent's setting ca_roots: %s holds no PEM certificate", path)
		}
	}
	return pool, nil
}
