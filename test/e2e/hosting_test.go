package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
	"github.com/yakgate/yakgate/test/testbed/webserver"
)

// host is an agent with a web server and a CA of its own.
type host struct {
	*webserver.Server
	t     *testing.T
	g     *harness.Gateway
	ca    *webserver.CA
	agent *harness.Agent
}

func newHost(t *testing.T, s *webserver.Server, certificateLife time.Duration, options ...harness.Option) host {
	return newHostWith(t, s, webserver.CAConfig{Life: certificateLife}, options...)
}

func newHostWith(t *testing.T, s *webserver.Server, ca webserver.CAConfig, options ...harness.Option) host {
	h := host{Server: s, t: t, g: harness.Start(t, options...), ca: s.StartCAWith(t, ca)}
	service, sites, ssl := s.Services[s.Name], s.Sites, h.ca.SSL
	h.agent = h.g.Agent("web", harness.AgentConfig(fmt.Sprintf(`
services: {%s: {binary: %q, config_file: %q, pid_file: %q}}
sites: {web_server: %[1]s, sites_dir: %[5]q, log_dir: %q, address: %q, http_port: %d, https_port: %d, resolvers: [%q]}
ssl: {directory_url: %q, ca_roots: %s, dns_hook: %q, dns_resolvers: [%q]}`,
		s.Name, service.Binary, service.ConfigFile, service.PIDFile,
		sites.SitesDir, sites.LogDir, sites.Address, sites.HTTPPort, sites.HTTPSPort, sites.Resolvers[0],
		ssl.DirectoryURL, must(json.Marshal(ssl.CARoots))(t), ssl.DNSHook, ssl.DNSResolvers[0])))
	return h
}

func (h host) request(commandType string, args webserver.Args) *apiv1.EnqueueJobRequest {
	return &apiv1.EnqueueJobRequest{ServerId: "web", Type: commandType, ArgsJson: string(must(json.Marshal(args))(h.t))}
}

func (h host) run(commandType string, args webserver.Args) *apiv1.JobResult {
	h.t.Helper()
	return succeed(h.g, h.request(commandType, args)).GetResult()
}

// createSite makes a site whose page says its domain.
func (h host) createSite(domain string) {
	h.t.Helper()
	root := h.run("SITE_CREATE", webserver.Args{"domain": domain}).GetData().GetFields()["root"].GetStringValue()
	webserver.WriteFile(h.t, filepath.Join(root, "index.html"), "this is "+domain)
	h.Serves(h.t, "http://"+domain+"/", "this is "+domain)
}

func (h host) secure(domain string, autoRenew bool) {
	h.t.Helper()
	issued := h.run("SSL_ISSUE", webserver.Args{"domains": []string{domain}, "email": "ops@example.com", "auto_renew": autoRenew})
	h.run("SSL_APPLY", webserver.Args{"domain": domain, "artifact": issued.GetArtifacts()[0].GetRef()})
}

func (h host) servesTLS(domain string) bool {
	status, body, err := h.Fetch(h.t.Context(), "https://"+domain+"/", h.ca.Roots)
	return err == nil && status == http.StatusOK && body == "this is "+domain
}

func (h host) described() *apiv1.Agent { return h.g.AwaitAgent("web", (*apiv1.Agent).GetConnected) }

func TestASitesWholeLifeNeverDisturbsItsNeighbour(t *testing.T) {
	t.Parallel()
	webserver.Each(t, func(t *testing.T, s *webserver.Server) {
		h := newHost(t, s, 90*24*time.Hour)
		h.createSite("neighbour.test")
		defer s.Poll(t, "http://neighbour.test/", "this is neighbour.test")()

		h.createSite("shop.test")
		if h.run("SITE_CREATE", webserver.Args{"domain": "Shop.TEST."}).GetChanged() || h.servesTLS("shop.test") {
			t.Error("a repeat changed the site, or it has a certificate already")
		}
		_, err := h.g.Client.Enqueue(h.g.Context(), h.request("SITE_CREATE", webserver.Args{"domain": "a.test;\nreturn 500"}))
		wantFault(t, err, fault.InvalidArgs, "domain")
		h.secure("shop.test", false)
		if a := h.described(); !h.servesTLS("shop.test") || len(a.GetSites()) != 2 || len(a.GetCertificates()) != 1 ||
			time.Until(a.GetCertificates()[0].GetNotAfter().AsTime()) < 89*24*time.Hour {
			t.Errorf("the site is not secured, or the fleet does not show it: %v", a)
		}

		reload, mistake := webserver.Args{"service": s.Name}, filepath.Join(s.IncludeDir, "mistake.conf")
		webserver.WriteFile(t, mistake, "no_such_directive on;\n")
		if err := client.Outcome(h.g.Await(h.g.Enqueue(h.request("SERVICE_RELOAD", reload)).GetId(), failed)); !strings.Contains(err.Error(), "no_such_directive") {
			t.Errorf("a bad configuration was reported as %v", err)
		}
		if err := os.Remove(mistake); err != nil {
			t.Fatal(err)
		}
		if h.run("SERVICE_RELOAD", reload); !h.servesTLS("shop.test") {
			t.Error("the site is gone after a reload")
		}

		h.run("SITE_DELETE", webserver.Args{"domain": "shop.test"})
		testbed.Eventually(t, "the old workers to stop serving it", func() bool {
			_, body, _ := s.Fetch(t.Context(), "http://shop.test/", nil)
			return body != "this is shop.test" && !h.servesTLS("shop.test")
		})
		if sites := h.described().GetSites(); len(sites) != 1 {
			t.Errorf("the fleet shows %v", sites)
		}
	})
}

func TestACertificateWithAutoRenewIsRenewedByAuditedJobs(t *testing.T) {
	t.Parallel()
	// It is due after 30 s, and must not have expired when it is first applied.
	h := newHost(t, webserver.Start(t, "nginx"), 45*time.Second, harness.Flags("--heartbeat", "300ms"))
	h.createSite("shop.test")
	h.secure("shop.test", true)
	first := h.described().GetCertificates()[0].GetSerial()
	h.g.AwaitAgent("web", func(a *apiv1.Agent) bool { return a.GetCertificates()[0].GetSerial() != first })
	if !h.servesTLS("shop.test") {
		t.Error("the site is not served with the new certificate")
	}
	renewals := collect(t, h.g.Client.ListJobs(h.g.Context(), &apiv1.ListJobsRequest{Metadata: map[string]string{"reason": "auto_renew", "serial": first}}))
	if types := mapped(renewals, (*apiv1.Job).GetType); !slices.Equal(types, []string{"SSL_APPLY", "SSL_ISSUE"}) {
		t.Fatalf("the renewal's jobs are %v", renewals)
	}
	for _, job := range renewals {
		h.g.Await(job.GetId(), succeeded)
		logged := h.g.Events(&apiv1.EventFilter{JobId: job.GetId(), Types: []string{audit.JobEnqueued, audit.CommandResult}})
		if len(logged) != 2 || logged[0].GetActor() != "service:renewal" {
			t.Errorf("the log has %v", logged)
		}
	}
}
