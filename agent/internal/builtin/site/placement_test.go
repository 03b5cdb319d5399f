//go:build unix

package site_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/agent/internal/builtin/service"
	"github.com/yakgate/yakgate/agent/internal/builtin/ssl"
	"github.com/yakgate/yakgate/test/testbed/webserver"
)

const applyCertificate = "SSL_APPLY"

func overTLS(t *testing.T, s *webserver.Server, sni, host string) string {
	return webserver.Visit{Address: s.HTTPSAddr(), TLS: true, SNI: sni, Host: host}.Seen(t.Context())
}

func wantSeen(t *testing.T, seen string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(seen, part) {
			t.Errorf("the visitor saw %.300q; want %q in it", seen, part)
		}
	}
}

func editFile(t *testing.T, path string, edit func(string) string) {
	t.Helper()
	text, err := os.ReadFile(path)
	must(t, err)
	webserver.WriteFile(t, path, edit(string(text)))
}

func TestAFirstSiteLeavesInPlaceADefaultServerThatIsReadAfterIt(t *testing.T) {
	t.Parallel()
	for _, name := range []string{service.Nginx, service.Apache} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := webserver.StartAsRedHat(t, name)
			pair, pem := webserver.NewKeyPair(t, "own.test"), filepath.Join(s.Dir, "own.pem")
			webserver.WriteFile(t, pem, pair.Certificate+pair.Key)
			for _, page := range []string{"first", "second"} {
				webserver.WriteFile(t, filepath.Join(s.Dir, page, "index.html"), "the operator's "+page+" page")
			}
			editFile(t, s.MainFile, func(text string) string {
				if name == service.Nginx {
					return strings.Replace(text, "root "+s.Dir+"/empty; return 404;", fmt.Sprintf(
						"listen %s ssl; ssl_certificate %s; ssl_certificate_key %[2]s; location / { root %s/first; }", s.HTTPSAddr(), pem, s.Dir), 1)
				}
				return text + fmt.Sprintf(`<VirtualHost %[1]s>
					ServerName own.test
					DocumentRoot %[4]s/first
					</VirtualHost>
					<IfModule mod_ssl.c>
					<VirtualHost %[2]s>
					SSLEngine on
					SSLCertificateFile %[3]s
					DocumentRoot %[4]s/first
					</VirtualHost>
					</IfModule>
					`, s.HTTPAddr(), s.HTTPSAddr(), pem, s.Dir)
			})
			before, a := s.Files(t), s.Agent(ssl.Config{})
			if diff := string(a.Must(t, create, args{"domain": "a.test", "dry_run": true}).Data); strings.Contains(diff, s.Dir+"/first") {
				t.Errorf("a dry run shows the operator's directives: %s", diff)
			}
			a.Must(t, create, args{"domain": "a.test"})
			a.Must(t, applyCertificate, webserver.NewKeyPair(t, "a.test").Apply("a.test"))
			s.Serves(t, "http://stranger.test/", "the operator's first page")
			wantSeen(t, overTLS(t, s, "", "stranger.test"), "[own.test]", "the operator's first page")
			wantSeen(t, overTLS(t, s, "a.test", "a.test"), "[a.test]", "a.test is ready")

			editFile(t, s.MainFile, func(text string) string { return strings.ReplaceAll(text, "/first", "/second") })
			a.Must(t, create, args{"domain": "a.test"})
			s.Serves(t, "http://stranger.test/", "the operator's second page")
			editFile(t, s.MainFile, func(text string) string { return strings.ReplaceAll(text, "/second", "/first") })
			a.Must(t, remove, args{"domain": "a.test", "purge": true})
			s.Unchanged(t, before)
		})
	}
}

func testNamesWithNoCertificate(t *testing.T, s *webserver.Server, a *webserver.Agent) {
	empty := s.Files(t)
	// Only the sites named "secure" have certificates.
	a.Must(t, create, args{"domain": "secure.test", "aliases": []string{"*.shops.test"}})
	a.Must(t, applyCertificate, webserver.NewKeyPair(t, "secure.test", "*.shops.test").Apply("secure.test"))
	a.Must(t, create, args{"domain": "plain.test", "aliases": []string{"plain.shops.test", "*.eu.shops.test"}})
	a.Must(t, create, args{"domain": "secure.eu.shops.test"})
	a.Must(t, applyCertificate, webserver.NewKeyPair(t, "secure.eu.shops.test").Apply("secure.eu.shops.test"))

	wantSeen(t, overTLS(t, s, "any.shops.test", "any.shops.test"), "secure.test is ready")
	wantSeen(t, overTLS(t, s, "secure.eu.shops.test", "secure.eu.shops.test"), "secure.eu.shops.test is ready")
	for _, name := range []string{"plain.test", "plain.shops.test", "x.eu.shops.test", "stranger.test"} {
		for _, names := range [][2]string{{name, name}, {"", name}} {
			if seen := overTLS(t, s, names[0], names[1]); strings.Contains(seen, "secure.") || strings.Contains(seen, "status 200") {
				t.Errorf("SNI %q and Host %q saw %.200q", names[0], names[1], seen)
			}
		}
		if seen := overTLS(t, s, "secure.test", name); !strings.Contains(seen, "status 421") {
			t.Errorf("another site's SNI and Host %q saw %.200q", name, seen)
		}
	}
	for _, domain := range []string{"secure.test", "plain.test", "secure.eu.shops.test"} {
		a.Must(t, remove, args{"domain": domain, "purge": true})
	}
	s.Unchanged(t, empty)
}

func TestHTTPSForANameWithNoCertificateReachesNoOtherSite(t *testing.T) {
	each(t, testNamesWithNoCertificate)
}

func TestAnNginxThatCannotRejectAHandshakeShowsAPlaceholder(t *testing.T) {
	t.Parallel()
	s := webserver.Start(t, service.Nginx)
	settings, script := s.Services[s.Name], filepath.Join(s.Dir, "nginx")
	must(t, os.WriteFile(script, fmt.Appendf(nil, "#!/bin/sh\ncase $1 in -[vV]) echo nginx version: nginx/1.18.0;; *) exec %s \"$@\";; esac\n", settings.Binary), 0o755))
	settings.Binary = script
	s.Services[s.Name] = settings
	a := s.Agent(ssl.Config{})
	a.Must(t, create, args{"domain": "a.test"})
	a.Must(t, applyCertificate, webserver.NewKeyPair(t, "a.test").Apply("a.test"))
	wantSeen(t, overTLS(t, s, "b.test", "b.test"), "[no-certificate.invalid]", "status 421")
}

func TestAChangeRestoresSharedFilesThatWereRemovedByHand(t *testing.T) {
	each(t, func(t *testing.T, s *webserver.Server, a *webserver.Agent) {
		a.Must(t, create, args{"domain": "a.test"})
		before := s.Files(t)
		for path := range before {
			if strings.Contains(path, "yakgate-base") || strings.Contains(path, "yakgate-listen") {
				must(t, os.Remove(filepath.Join(s.Dir, path)))
			}
		}
		a.Must(t, create, args{"domain": "a.test"})
		s.Unchanged(t, before)
	})
}

func TestASiteIsDeletedWhereTheDefaultServerClosesTheConnection(t *testing.T) {
	t.Parallel()
	s := webserver.Start(t, service.Nginx)
	editFile(t, s.MainFile, func(text string) string { return strings.Replace(text, "return 404;", "return 444;", 1) })
	a := s.Agent(ssl.Config{})
	a.Must(t, create, args{"domain": "a.test"})
	a.Must(t, remove, args{"domain": "a.test"})
}

func TestAChangeGivesUpTheServerWideLimitsThatTheOperatorAddsLater(t *testing.T) {
	t.Parallel()
	s := webserver.Start(t, service.Nginx)
	a := s.Agent(ssl.Config{})
	a.Must(t, create, args{"domain": "a.test"})
	webserver.WriteFile(t, filepath.Join(s.IncludeDir, "own.conf"), "large_client_header_buffers 4 16k; server_names_hash_bucket_size 128;\n")
	a.Must(t, create, args{"domain": "a.test"})
	a.Must(t, "SERVICE_RELOAD", args{"service": s.Name})
}
