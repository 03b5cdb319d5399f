//go:build unix

package ssl_test

import (
	"encoding/json"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/yakgate/yakgate/agent/commands/commandtest"
	"github.com/yakgate/yakgate/agent/internal/builtin/ssl"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/test/testbed/webserver"
)

// rig is an agent's commands with their Certificates exposed, and a CA.
type rig struct {
	*webserver.Agent
	t            *testing.T
	server       *webserver.Server
	ca           *webserver.CA
	certificates *ssl.Certificates
}

// newRig has no web server, so it can only issue by DNS.
func newRig(t *testing.T, config webserver.CAConfig) *rig {
	return newRigOn(t, &webserver.Server{Dir: t.TempDir()}, config)
}

func newRigOn(t *testing.T, s *webserver.Server, config webserver.CAConfig) *rig {
	config.Life = 90 * day
	r := &rig{t: t, server: s, ca: s.StartCAWith(t, config)}
	r.restart()
	return r
}

// restart makes a new agent, with the settings that r.ca has now.
func (r *rig) restart() {
	sites := sitesOf(r.server)
	r.certificates = ssl.New(r.ca.SSL, r.server.StateDir(), sites)
	r.Agent = r.server.Agent(r.ca.SSL)
	r.Commands = slices.Concat(sites.Commands(), r.certificates.Commands())
}

// issued is the data of an SSL_ISSUE, and what the job printed.
type issued struct {
	Name, Serial, Contact string
	RenewAt               time.Time `json:"renew_at"`
	Reused                bool
	OutdatedSites         []string `json:"outdated_sites"`
	Revoked               []string
	summary, output       string
}

func order(domain string, more args) args {
	all := args{"domains": []string{domain}}
	maps.Copy(all, more)
	return all
}

func (r *rig) issue(domain string, more args) issued {
	r.t.Helper()
	return r.issueAs(new(commandtest.Job), domain, more)
}

func (r *rig) issueAs(job *commandtest.Job, domain string, more args) (got issued) {
	r.t.Helper()
	result, err := r.Run(r.t.Context(), job, issue, order(domain, more))
	stdout, stderr := job.Output()
	if err != nil {
		r.t.Fatalf("%s: %v\n%s", domain, err, stdout+stderr)
	}
	must(r.t, json.Unmarshal(result.Data, &got))
	got.summary, got.output = result.Summary, stdout+stderr
	return got
}

// described is the first certificate in the agent's report.
func (r *rig) described() *agentv1.SiteCertificate {
	host := new(agentv1.Host)
	r.certificates.Describe(host)
	return host.GetCertificates()[0]
}

func (r *rig) statePath(parts ...string) string {
	return filepath.Join(r.server.StateDir(), "ssl", filepath.Join(parts...))
}

// filesWith lists the agent's files that hold a text.
func (r *rig) filesWith(text string) (paths []string) {
	for path, content := range r.server.Files(r.t) {
		if strings.Contains(content, text) {
			paths = append(paths, path)
		}
	}
	return paths
}
