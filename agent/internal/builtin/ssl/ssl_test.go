//go:build unix

package ssl_test

import (
	"context"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/internal/builtin/site"

	"github.com/yakgate/yakgate/agent/commands/commandtest"
	"github.com/yakgate/yakgate/agent/internal/builtin/service"
	"github.com/yakgate/yakgate/agent/internal/builtin/ssl"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/test/testbed"
	"github.com/yakgate/yakgate/test/testbed/webserver"
)

const (
	create, remove = "SITE_CREATE", "SITE_DELETE"
	issue, apply   = "SSL_ISSUE", "SSL_APPLY"
	day            = 24 * time.Hour
)

type args = webserver.Args

func TestMain(m *testing.M) {
	webserver.RunCrash()
	m.Run()
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func verified(t *testing.T, s *webserver.Server, host string, roots *x509.CertPool) bool {
	status, _, err := s.Fetch(t.Context(), "https://"+host+"/", roots)
	return err == nil && status == http.StatusOK
}

func pool(m *ssl.Made) *x509.CertPool {
	roots := x509.NewCertPool()
	roots.AddCert(m.Cert)
	return roots
}

func own(domain string, m *ssl.Made) args {
	return args{"domain": domain, "certificate": m.PEM, "private_key": m.KeyPEM}
}

func story(t *testing.T, s *webserver.Server) {
	ca := s.StartCA(t, 90*day)
	a := s.Agent(ca.SSL)
	a.Must(t, create, args{"domain": "other.test"})
	defer s.Poll(t, "http://other.test/", "other.test is ready")()

	a.Must(t, create, args{"domain": "bücher.test", "aliases": []string{"www.shop.test"}})
	s.Serves(t, "http://www.shop.test/", "is ready")
	order := args{"domains": []string{"Bücher.test.", "www.shop.test"}, "email": "ops@shop.test"}
	result := a.Must(t, issue, order)
	cert := result.Artifacts[0]
	if !result.Changed || cert.Kind != "certificate" || strings.Contains(string(result.Data), "PRIVATE") {
		t.Errorf("issued %+v", result)
	}
	if again := a.Must(t, issue, order); again.Changed || again.Artifacts[0].Sha256 != cert.Sha256 {
		t.Errorf("a good certificate was not kept: %+v", again)
	}
	use := args{"domain": "bücher.test", "artifact": cert.Ref}
	if !a.Must(t, apply, use).Changed || a.Must(t, apply, use).Changed {
		t.Error("only the first apply should change something")
	}
	if !verified(t, s, "xn--bcher-kva.test", ca.Roots) {
		t.Error("no verified HTTPS")
	}
	a.Must(t, "SERVICE_RELOAD", args{"service": s.Name})
	a.Must(t, create, args{"domain": "bücher.test", "aliases": []string{"www.shop.test"}, "root": "new"})
	if !verified(t, s, "www.shop.test", ca.Roots) {
		t.Error("no verified HTTPS after a reload and an update")
	}
	host := a.Host()
	if c := host.Certificates; len(c) != 1 || c[0].Name != cert.Ref || c[0].AutoRenew || time.Until(c[0].NotAfter.AsTime()).Round(day) != 90*day || host.Sites[1].Certificate != cert.Ref {
		t.Errorf("described %v", host)
	}

	a.Must(t, remove, args{"domain": "bücher.test"})
	s.Denies(t, "http://www.shop.test/index.html")
	a.Must(t, create, args{"domain": "bücher.test"})
	if verified(t, s, "xn--bcher-kva.test", ca.Roots) || a.Host().Sites[1].Certificate != "" || len(a.Host().Sites[1].Aliases) > 0 {
		t.Error("a new site inherited from the deleted one")
	}
	for path, text := range s.Files(t) {
		if strings.Contains(text, "PRIVATE KEY") && !strings.HasPrefix(path, "state/ssl/") || strings.HasPrefix(path, "sites/.acme/") {
			t.Errorf("%s was left", path)
		}
	}
}

func TestASiteGetsACertificateAndHTTPSWhileAnotherNeverFailsARequest(t *testing.T) {
	t.Parallel()
	webserver.Each(t, story)
	for _, name := range []string{service.Nginx, service.Apache} {
		t.Run(name+" in Red Hat's folders", func(t *testing.T) {
			t.Parallel()
			story(t, webserver.StartAsRedHat(t, name))
		})
	}
}

func TestAProxySiteIsProvedByHTTPAndAWildcardByTheDNSHook(t *testing.T) {
	t.Parallel()
	webserver.Each(t, func(t *testing.T, s *webserver.Server) {
		app := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, r.Header.Get("X-Forwarded-Proto")) }))
		defer app.Close()
		ca := s.StartCA(t, 90*day)
		a := s.Agent(ca.SSL)
		a.Must(t, create, args{"domain": "app.test", "proxy_to": app.URL})
		a.Must(t, create, args{"domain": "*.wild.test", "aliases": []string{"wild.test"}})
		for _, domains := range [][]string{{"app.test"}, {"*.wild.test", "wild.test"}} {
			a.Must(t, apply, args{"domain": domains[0], "artifact": a.Must(t, issue, args{"domains": domains}).Artifacts[0].Ref})
		}
		if _, body, err := s.Fetch(t.Context(), "https://app.test/", ca.Roots); body != "https" {
			t.Errorf("the proxy site gave %q, %v", body, err)
		}
		if !verified(t, s, "any.wild.test", ca.Roots) || !verified(t, s, "wild.test", ca.Roots) {
			t.Error("no verified HTTPS for the wildcard site")
		}
		log, _ := os.ReadFile(ca.HookLog)
		if strings.Count(string(log), "present _acme-challenge.wild.test. ") != 2 || strings.Count(string(log), "cleanup ") != 2 {
			t.Errorf("the hook was run as:\n%s", log)
		}
		if !strings.Contains(ca.Process.Log(), "now 1 accounts") || strings.Contains(ca.Process.Log(), "now 2 accounts") {
			t.Error("the CA should have one account")
		}
	})
}

func TestARenewedCertificateStaysDueUntilEverySiteHasIt(t *testing.T) {
	t.Parallel()
	s := webserver.Start(t, service.Nginx)
	ca := s.StartCA(t, 90*day)
	a, domains := s.Agent(ca.SSL), []string{"a.test", "b.test"}
	order := args{"domains": domains, "email": "ops@a.test", "challenge": "dns-01", "auto_renew": true, "dry_run": true}
	before := s.Files(t)
	if result := a.Must(t, issue, order); result.Changed || !strings.Contains(string(result.Data), "+auto_renew: true") {
		t.Errorf("dry run: %s", result.Data)
	}
	s.Unchanged(t, before)
	delete(order, "dry_run")
	first := a.Must(t, issue, order).Artifacts[0]
	for _, domain := range domains {
		a.Must(t, create, args{"domain": domain})
		a.Must(t, apply, args{"domain": domain, "artifact": first.Ref})
	}
	old := a.Host().Certificates[0]
	if !old.AutoRenew || old.IssuedByJob != commandtest.JobID {
		t.Errorf("described %v", old)
	}

	// The renewal must use the certificate's directory, not the agent's.
	ca.SSL.DirectoryURL = "https://" + testbed.FreeAddr(t)
	a = s.Agent(ca.SSL)
	renew := args{"domains": old.Domains, "renew": old.Name}
	a.Refused(t, fault.InvalidArgs, "domains: ", issue, args{"domains": domains[:1], "renew": old.Name})
	a.Refused(t, fault.NotFound, "no certificate", issue, args{"domains": domains, "renew": "other"})
	certificates := ssl.New(ca.SSL, s.StateDir(), sitesOf(s))
	// Replace only SSL_ISSUE. SSL_APPLY must change the same Sites that a.Host describes, which caches its records.
	a.Commands = append([]command.Command{commandtest.Find(t, certificates.Commands(), issue)}, a.Commands...)
	certificates.SetClock(59 * day)
	if a.Must(t, issue, renew).Changed {
		t.Error("renewed before two thirds of its life")
	}
	testbed.Eventually(t, "the next second", func() bool { return time.Since(old.NotBefore.AsTime()) > time.Second })
	certificates.SetClock(61 * day)
	if second := a.Must(t, issue, renew).Artifacts[0]; second.Ref != first.Ref || second.Sha256 == first.Sha256 {
		t.Fatalf("%v was renewed as %v", first, second)
	}
	if log, _ := os.ReadFile(ca.HookLog); strings.Count(string(log), "present") < 3 || strings.Contains(ca.Process.Log(), "now 2 accounts") {
		t.Error("the renewal used another challenge or account")
	}
	for _, domain := range domains {
		if now := a.Host().Certificates[0]; now.Serial != old.Serial {
			t.Errorf("before %s has it, described %v", domain, now)
		}
		a.Must(t, apply, args{"domain": domain, "artifact": first.Ref})
	}
	if now := a.Host().Certificates[0]; now.Serial == old.Serial || !now.AutoRenew || now.IssuedByJob != old.IssuedByJob {
		t.Errorf("at the end, described %v", now)
	}
	if copies, _ := filepath.Glob(filepath.Join(s.Dir, "etc", "yakgate-tls", "*")); len(copies) != 2 {
		t.Errorf("two sites have the copies %v", copies)
	}
	for _, domain := range domains {
		a.Must(t, remove, args{"domain": domain})
	}
	if a.Host().Certificates[0].AutoRenew {
		t.Error("a certificate that its sites gave up is still renewed")
	}
}

func TestAFailedOrderGivesTheReasonAndLeavesNoProof(t *testing.T) {
	t.Parallel()
	s := webserver.Start(t, service.Nginx)
	ca := s.StartCA(t, 90*day)
	s.Agent(ca.SSL).Must(t, create, args{"domain": "a.test", "aliases": []string{"blocked.test"}})
	with := func(edit func(*ssl.Config)) *webserver.Agent {
		cfg := ca.SSL
		edit(&cfg)
		return s.Agent(cfg)
	}
	a, wild := s.Agent(ca.SSL), args{"domains": []string{"*.a.test"}}
	a.Refused(t, fault.InvalidArgs, "no site of the agent's answers for b.test", issue, args{"domains": []string{"b.test"}})
	a.Refused(t, fault.ExecutionFailed, "forbidden by policy", issue, args{"domains": []string{"blocked.test"}})
	with(func(c *ssl.Config) { c.DNSHook = "" }).Refused(t, fault.CapabilityMissing, "dns_hook", issue, wild)
	with(func(c *ssl.Config) { c.CARoots = nil }).Refused(t, fault.ExecutionFailed, "ca_roots", issue, wild)
	with(func(c *ssl.Config) { c.DNSHook = testbed.Program(t, "false") }).Refused(t, fault.ExecutionFailed, "exited with 1", issue, wild)
	e := with(func(c *ssl.Config) { c.DNSHook = testbed.Program(t, "true") }).Refused(t, fault.ExecutionFailed, "No TXT records found", issue, wild)
	if !strings.HasSuffix(e.Details["acme_type"], ":unauthorized") || e.Retryable {
		t.Errorf("got %+v", e)
	}

	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	_, err := a.Run(ctx, &commandtest.Job{OnStep: func(step string) {
		if step == "validate" {
			cancel()
		}
	}}, issue, wild)
	if log, _ := os.ReadFile(ca.HookLog); !errors.Is(err, context.Canceled) || !strings.Contains(string(log), "cleanup") {
		t.Errorf("a cancel gave %v, and the hook was run as %q", err, log)
	}
	s.Process.Stop()
	a.Refused(t, fault.ExecutionFailed, "does not serve the challenge", issue, args{"domains": []string{"a.test"}})
	if left, _ := os.ReadDir(filepath.Join(s.Sites.SitesDir, ".acme")); len(left)+len(a.Host().Certificates) > 0 {
		t.Errorf("left %v and %v", left, a.Host().Certificates)
	}
}

// Pebble has no rate limits, so this CA is the test's own.
func TestARateLimitIsReportedWithTheRetryTimeOfTheCA(t *testing.T) {
	limited := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Replay-Nonce", rand.Text())
		if r.Method != http.MethodPost {
			fmt.Fprintf(w, `{"newNonce": "https://%s/n", "newAccount": "https://%[1]s/a", "newOrder": "https://%[1]s/o"}`, r.Host)
			return
		}
		w.Header().Set("Retry-After", "3600")
		w.WriteHeader(http.StatusTooManyRequests)
		fmt.Fprint(w, `{"type": "urn:ietf:params:acme:error:rateLimited", "detail": "too many\nthis hour"}`)
	}))
	defer limited.Close()
	s := &webserver.Server{Dir: t.TempDir()}
	roots := filepath.Join(s.Dir, "roots.pem")
	webserver.WriteFile(t, roots, string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: limited.Certificate().Raw})))
	e := s.Agent(ssl.Config{DirectoryURL: limited.URL, CARoots: []string{roots}, DNSHook: filepath.Join(s.Dir, "hook")}).
		Refused(t, fault.ExecutionFailed, `too many\nthis hour`, issue, args{"domains": []string{"*.a.test"}})
	if !e.Retryable || e.RetryAfter() != time.Hour || !strings.Contains(e.Message, "try again at "+e.Details["retry_at"]) {
		t.Errorf("got %+v", e)
	}
}

func TestACustomersCertificateIsCheckedBeforeAnyFileIsWritten(t *testing.T) {
	t.Parallel()
	key, err := rsa.GenerateKey(rand.Reader, 2048)
	must(t, err)
	webserver.Each(t, func(t *testing.T, s *webserver.Server) {
		a := s.Agent(ssl.Config{})
		a.Must(t, create, args{"domain": "a.test", "aliases": []string{"www.a.test", "extra.test"}})
		root := ssl.Make(t, nil, nil, nil)
		issuer := ssl.Make(t, root, nil, nil)
		leaf, narrow := ssl.Make(t, issuer, key, nil, "a.test", "*.a.test"), ssl.Make(t, nil, nil, nil, "a.test")
		pasted := args{"domain": "A.test.", "private_key": leaf.KeyPEM, "certificate": "\ufeffYour order:\r\n" + strings.ReplaceAll(issuer.PEM+leaf.PEM, "\n", "\r\n")}
		before := s.Files(t)
		a.Refused(t, fault.InvalidArgs, "cut short", apply, args{"domain": "a.test", "certificate": (leaf.PEM + issuer.PEM)[:len(leaf.PEM)+99], "private_key": leaf.KeyPEM})
		a.Refused(t, fault.InvalidArgs, "private_key: it is not the key", apply, args{"domain": "a.test", "certificate": leaf.PEM + issuer.PEM, "private_key": narrow.KeyPEM})
		a.Refused(t, fault.InvalidArgs, "also covers a.test", apply, own("a.test", ssl.Make(t, nil, nil, nil, "*.a.test")))
		a.Refused(t, fault.NotFound, "no site b.test", apply, own("b.test", narrow))
		a.Refused(t, fault.NotFound, "no certificate", apply, args{"domain": "a.test", "artifact": "nothing"})
		pasted["dry_run"] = true
		if data := string(a.Must(t, apply, pasted).Data); !strings.Contains(data, "yakgate-tls") || strings.Contains(data, "PRIVATE") {
			t.Errorf("dry run: %s", data)
		}
		s.Unchanged(t, before)
		delete(pasted, "dry_run")

		// nginx would ignore the reload, and Apache would exit.
		squatter, err := new(net.ListenConfig).Listen(t.Context(), "tcp", s.HTTPSAddr())
		must(t, err)
		if s.Name == service.Apache {
			a.Refused(t, fault.Conflict, "another program listens", apply, pasted)
		}
		must(t, squatter.Close())

		if result := a.Must(t, apply, pasted); !strings.Contains(result.Summary, "does not cover extra.test") || !verified(t, s, "www.a.test", pool(root)) {
			t.Errorf("applied: %s", result.Summary)
		}
		a.Refused(t, fault.InvalidArgs, "also covers www.a.test", apply, own("a.test", narrow))
		info, err := os.Stat(sitesOf(s).Certificates()[0].File)
		if err != nil || info.Mode().Perm() != 0o600 {
			t.Errorf("the key's file: %v, %v", info, err)
		}
	})
}

func TestAnApplyIsUndoneIfTheHandshakeShowsAnotherCertificate(t *testing.T) {
	t.Parallel()
	s := webserver.Start(t, service.Nginx)
	s.Agent(ssl.Config{}).Must(t, create, args{"domain": "a.test"})
	other, file := ssl.Make(t, nil, nil, nil, "a.test"), filepath.Join(s.Dir, "other.pem")
	webserver.WriteFile(t, file, other.PEM+other.KeyPEM)
	s.Sites.AnswerTimeout = 3 * time.Second
	before, rival := s.Files(t), filepath.Join(s.IncludeDir, "a.conf")
	_, err := s.Agent(ssl.Config{}).Run(t.Context(), &commandtest.Job{OnStep: func(step string) {
		switch step {
		case "swap":
			webserver.WriteFile(t, rival, fmt.Sprintf("server { listen %s ssl; server_name a.test; ssl_certificate %s; ssl_certificate_key %[2]s; }", s.HTTPSAddr(), file))
		case "undo":
			must(t, os.Remove(rival))
		}
	}}, apply, own("a.test", ssl.Make(t, nil, nil, nil, "a.test")))
	if err == nil || !strings.Contains(err.Error(), "shows another certificate") {
		t.Errorf("got %v", err)
	}
	s.Unchanged(t, before)
}

func TestAKillAtEachStepOfAnIssueIsResumed(t *testing.T) {
	t.Parallel()
	webserver.Each(t, func(t *testing.T, s *webserver.Server) {
		ca := s.StartCA(t, 90*day)
		s.Agent(ca.SSL).Must(t, create, args{"domain": "*.a.test"})
		steps := []string{"check", "account", "order", "challenge", "validate", "finalize", "store"}
		for _, step := range steps {
			order := args{"domains": []string{step + ".a.test"}}
			s.Agent(ca.SSL).Crash(t, step, issue, order)
			job := &commandtest.Job{Resume: true}
			if _, err := s.Agent(ca.SSL).Run(t.Context(), job, issue, order); err != nil || !slices.Equal(job.Steps(), steps) {
				t.Fatalf("after a kill at %s: %v in %v", step, err, job.Steps())
			}
		}
		left, _ := os.ReadDir(filepath.Join(s.Sites.SitesDir, ".acme"))
		if got := s.Agent(ca.SSL).Host().Certificates; len(got) != len(steps) || len(left) > 0 {
			t.Errorf("ended with %v, and the proofs %v", got, left)
		}
	})
}

func TestAKillAtEachStepOfAnApplyEndsWithTheNewCertificateOrTheOld(t *testing.T) {
	t.Parallel()
	webserver.Each(t, func(t *testing.T, s *webserver.Server) {
		a := s.Agent(ssl.Config{})
		a.Must(t, create, args{"domain": "a.test"})
		defer s.Poll(t, "http://a.test/", "is ready")()
		var current *ssl.Made
		// The first comes when the site has no TLS yet.
		for _, step := range []string{"commit", "inspect", "check", "stage", "test", "swap", "reload", "verify"} {
			current = ssl.Make(t, nil, nil, nil, "a.test")
			a.Crash(t, step, apply, own("a.test", current))
			a = s.Agent(ssl.Config{})
			a.Must(t, apply, own("a.test", current))
			if copies, _ := filepath.Glob(filepath.Join(s.Dir, "etc", "yakgate-tls", "*a.test*")); len(copies) != 1 || !verified(t, s, "a.test", pool(current)) {
				t.Fatalf("after a kill at %s the new certificate is not the only one: %v", step, copies)
			}
		}
		before := s.Files(t)
		a.Crash(t, "commit", apply, own("a.test", ssl.Make(t, nil, nil, nil, "a.test")))
		must(t, s.Agent(ssl.Config{}).Recover(t.Context()))
		testbed.Eventually(t, "the old certificate", func() bool { return verified(t, s, "a.test", pool(current)) })
		s.Unchanged(t, before)
	})
}

func sitesOf(s *webserver.Server) *site.Sites {
	return site.New(s.Sites, s.StateDir(), service.NewSet(s.Services))
}

func TestAnOriginCertificateOfACDNIsInstalledOnRequest(t *testing.T) {
	t.Parallel()
	webserver.Each(t, func(t *testing.T, s *webserver.Server) {
		a := s.Agent(ssl.Config{})
		a.Must(t, create, args{"domain": "a.test"})
		cdn := ssl.Make(t, nil, nil, nil)
		origin := own("a.test", ssl.Make(t, cdn, nil, nil, "a.test", "*.a.test"))
		a.Refused(t, fault.InvalidArgs, "allow_incomplete_chain", apply, origin)
		origin["allow_incomplete_chain"] = true
		if result := a.Must(t, apply, origin); !verified(t, s, "a.test", pool(cdn)) || !strings.Contains(result.Summary, "incomplete") {
			t.Errorf("applied: %s", result.Summary)
		}
		a.Must(t, create, args{"domain": "a.test", "root": "new"})
		if !verified(t, s, "a.test", pool(cdn)) {
			t.Error("the site lost the certificate at its next change")
		}

		// The arg waives no other check.
		expired := own("a.test", ssl.Make(t, cdn, nil, func(c *x509.Certificate) { c.NotAfter = time.Now().Add(-time.Minute) }, "a.test"))
		expired["allow_incomplete_chain"] = true
		a.Refused(t, fault.InvalidArgs, "it expired", apply, expired)
	})
}
