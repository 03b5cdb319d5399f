package confscan

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/agent/internal/builtin/site/vhost"
)

// describe gives one line for each block: its addresses with their options, where it stands, and its body.
func describe(blocks []*Block) []string {
	var lines []string
	for _, b := range blocks {
		var words []string
		for _, l := range b.Listens {
			word := l.String()
			for i, set := range []bool{l.TLS, l.Default, l.ProxyProtocol, l.DualStack} {
				if set {
					word += "+" + []string{"tls", "default", "proxy", "dual"}[i]
				}
			}
			words = append(words, word)
		}
		lines = append(lines, fmt.Sprintf("%s after=%t %s", words, b.AfterSites, strings.Join(b.Body, " ")))
	}
	return lines
}

func TestNginxsBlocksAreFoundOnlyInHTTP(t *testing.T) {
	tree, err := scan(t, vhost.Nginx, map[string]string{
		"main": `worker_rlimit_nofile 900;
			stream { server { listen 10.0.0.9:80; } }
			http {
				upstream u { server 10.0.0.8:80; }
				include sites/*;
				server { include names; include common; location / { if ($a) { return 200 "}"; } } }
			}`,
		"names":     "listen 10.0.0.1; server_name a.test; gzip on;",
		"common":    "expires 1h;",
		"sites/a":   "server { listen [0::1]:443 ssl default_server; listen 443 quic; listen unix:/run/s; listen localhost:80 proxy_protocol; }",
		"sites/b":   "server { listen [::]:80 ipv6only=off; large_client_header_buffers 2 1k; }",
		"sites/zzz": "server {}",
	})
	if err != nil {
		t.Fatal(err)
	}
	want := []string{
		"[[::1]:443+tls+default localhost:80+proxy] after=false ",
		"[[::]:80+dual] after=false large_client_header_buffers 2 1k;",
		"[*:80] after=true ",
		`[10.0.0.1:80] after=true gzip on; include common; location / { if ($a) { return 200 "}"; } }`,
	}
	if got := describe(tree.Blocks); !slices.Equal(got, want) || tree.WorkerFiles != 900 || tree.SetsHeaderLimits {
		t.Errorf("found %+v with\n%s", tree, strings.Join(got, "\n"))
	}
}

func TestApachesSkippedSectionsGiveNoAddresses(t *testing.T) {
	tree, err := scan(t, vhost.Apache, map[string]string{
		"main": `LoadModule mpm_event_module x
			Listen 80
			LimitRequestLine 100
			Define OWN "10.0.0.1:80 [::1]:*"
			<IfModule ssl_module>
				Listen 443
				<VirtualHost 10.0.0.2:443>
				</VirtualHost>
			</IfModule>
			<IfModule event.c>
				ServerLimit 20
			</IfModule>
			<IfModule mpm_prefork_module>
				ServerLimit 500
			</IfModule>
			<Macro Site $ip>
				<VirtualHost 10.0.0.3:80>
				</VirtualHost>
			</Macro>
			IncludeOptional sites/*
			<IfDefine !ABSENT>
				<VirtualHost ${OWN} _default_:443 ${UNKNOWN}:80>
					ServerName a.test
					<Location />
					</Location>
					SSLEngine on
				</VirtualHost>
			</IfDefine>`,
	})
	if err != nil {
		t.Fatal(err)
	}
	want := []string{"[10.0.0.1:80+tls [::1]:*+tls *:443+tls] after=true <Location /> </Location> SSLEngine on"}
	if got := describe(tree.Blocks); !slices.Equal(got, want) || fmt.Sprint(tree.Listens) != "[*:80]" || tree.ServerLimit != 20 || !tree.SetsHeaderLimits {
		t.Errorf("found %+v with\n%s", tree, strings.Join(got, "\n"))
	}
}

func FuzzEveryRecordedAddressHasAHost(f *testing.F) {
	f.Add("http{server{listen [::]:80 ssl;}}}}")
	f.Add("Define A ${A}${A}\n<VirtualHost ${A} :80>\n</a>\n</b>\nSSLEngine on\n<IfModule >")
	f.Fuzz(func(t *testing.T, text string) {
		for server, split := range map[vhost.Server]func(string) []directive{vhost.Nginx: nginxDirectives, vhost.Apache: apacheDirectives} {
			tree := newTree(server, "main", "sites")
			for _, d := range split(text) {
				tree.record("main", d, text[d.start:d.end])
			}
			for _, b := range tree.Blocks {
				if slices.ContainsFunc(b.Listens, func(l Listen) bool { return l.Host == "" }) {
					t.Errorf("%q gave %v", text, b.Listens)
				}
			}
		}
	})
}
