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
	// Email is the contact of the host's account at each CA. The default is the first address that a job gives.
	Email string `yaml:"email"`
	// CARoots are PEM files of CAs to trust beside the system's, for an ACME
	// server's own TLS and for the chains that are applied.
	CARoots []string `yaml:"ca_roots"`
	// DNSHook is the program that DNS-01 needs. It is run with "present" or
	// "cleanup", the name of a TXT record and its value.
	DNSHook string `yaml:"dns_hook"`
	// DNSResolvers are asked which name servers a zone has. The default is those of /etc/resolv.conf.
	DNSResolvers []string `yaml:"dns_resolvers"`
	// DNSTimeout is how long the records have to reach all of their zones' name servers.
	DNSTimeout time.Duration `yaml:"dns_timeout"`
	// DNSWait is the least time between the hook's last run and the CA's check, for servers that this host cannot ask.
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
	pauses  caPauses
	// nameServerPort is 53, except in tests.
	nameServerPort uint16
}

// New returns the certificates that are kept under stateDir. It touches nothing.
func New(cfg Config, stateDir string, sites *site.Sites) *Certificates {
	dir := filepath.Join(stateDir, "ssl")
	return &Certificates{
		cfg: cfg, dir: dir, sites: sites, store: &store{dir: filepath.Join(dir, "certificates")},
		now: time.Now, issuing: make(chan struct{}, 1), nameServerPort: 53,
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
	stored, shown := map[string]issued{}, map[string]site.Certificate{}
	for _, cert := range c.store.list() {
		stored[cert.Name] = cert
	}
	for _, inUse := range c.sites.Certificates() {
		// Two versions can have the same date, and a CA may backdate the newer.
		other, ok := shown[inUse.Name]
		newest := stored[inUse.Name].SHA256
		if !ok || other.SHA256 == newest || (inUse.SHA256 != newest && inUse.NotBefore.Before(other.NotBefore)) {
			shown[inUse.Name] = inUse
		}
	}
	renews := map[string]bool{}
	for name, cert := range stored {
		_, inUse := shown[name]
		if !inUse {
			shown[name] = cert.Certificate
		}
		// Stop renewing a certificate that its sites have dropped, because every renewal would fail.
		renews[name] = cert.AutoRenew && (inUse || !cert.Applied)
	}
	for _, name := range slices.Sorted(maps.Keys(shown)) {
		cert, newest := shown[name], stored[name]
		described := &agentv1.SiteCertificate{
			Name: name, Domains: slices.Clone(cert.Domains), Serial: cert.Serial,
			NotBefore: timestamppb.New(cert.NotBefore), NotAfter: timestamppb.New(cert.NotAfter), AutoRenew: renews[name],
		}
		if renews[name] {
			described.IssuedByJob = newest.IssuedByJob
		}
		due := newest.Renewal.RenewAt
		if cert.SHA256 != newest.SHA256 {
			due = newest.OutdatedSince
		}
		if !due.IsZero() {
			described.RenewAt = timestamppb.New(due)
		}
		host.Certificates = append(host.Certificates, described)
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
