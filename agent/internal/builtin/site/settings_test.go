//go:build unix

package site_test

import (
	"context"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/coder/websocket"

	"github.com/yakgate/yakgate/agent/commands/commandtest"
	"github.com/yakgate/yakgate/agent/internal/builtin/service"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/test/testbed"
	"github.com/yakgate/yakgate/test/testbed/webserver"
)

func signIn(user, password string) []string {
	return []string{"Authorization", "Basic " + base64.StdEncoding.EncodeToString([]byte(user+":"+password))}
}

// eachKind runs a test on a PHP site and on a proxy site. Both answer every path with "script=", and set X-Frame-Options.
func eachKind(t *testing.T, test func(t *testing.T, s *webserver.Server, a *webserver.Agent, site func(more args) args)) {
	each(t, func(t *testing.T, s *webserver.Server, _ *webserver.Agent) {
		a := withPHP(t, s)
		app := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("X-Frame-Options", "ALLOWALL")
			fmt.Fprint(w, "script=")
		}))
		defer app.Close()
		writeSite(t, s, "a.test", "public/index.php", reportScript, "public/.env", "secret", "public/a.phtml", "secret")
		for kind, value := range (args{"php_fpm": true, "proxy_to": app.URL}) {
			t.Run(kind, func(t *testing.T) {
				test(t, s, a, func(more args) args {
					more["domain"], more["aliases"], more[kind] = "a.test", []string{"www.a.test"}, value
					return more
				})
			})
		}
	})
}

func TestHeadersRedirectsAndDeniedPathsApply(t *testing.T) {
	eachKind(t, func(t *testing.T, s *webserver.Server, a *webserver.Agent, site func(args) args) {
		v := newVisitor(t, s, nil)
		a.Must(t, create, site(args{
			"headers": args{"X-Frame-Options": "DENY", "X-Powered-By": ""},
			"deny":    []string{"/data", "/uploads/*.php", "*.sql", "/a b", "192.0.2.0/24", "2001:db8::1"},
			"redirects": []args{
				{"host": "www.a.test", "from": "/", "prefix": true, "to": "https://a.test"},
				{"from": "/index.php", "to": "/"},
				{"from": "/old", "to": "/new", "status": 302},
				{"from": "/café", "to": "https://Bücher.example/é?x=1#top", "status": 308},
				{"from": "/blog", "to": "/news", "prefix": true},
				{"from": "/shop/", "to": "/", "prefix": true},
			},
		}))
		for path, status := range map[string]int{"/": 200, "/data": 403} {
			got := v.expect("http://a.test"+path, status, "")
			if !slices.Equal(got.Header.Values("X-Frame-Options"), []string{"DENY"}) || got.Header.Values("X-Powered-By") != nil {
				t.Errorf("%s has the headers %v", path, got.Header)
			}
		}
		for _, path := range []string{"/data/", "/index.php/data", "/%64ata/x", "//data/x.php/y", "/x/../DATA", "/uploads/1/a.PHP", "/uploads/a.php/b", "/x/dump.sql", "/a%20b"} {
			v.expect("http://a.test"+path, 403, "")
		}
		s.Denies(t, "http://a.test/x%2F..%2Fdata")
		for _, path := range []string{"/database", "/index.php/database", "/wiki.php/data", "/uploads/a.jpg", "/older", "/old/x", "/blogs", "/server-status"} {
			v.expect("http://a.test"+path, 200, "script=")
		}
		v.expectRedirect("http://www.a.test/a%20b2/c?d=%26", 301, "https://a.test/a%20b2/c?d=%26")
		v.expectRedirect("http://www.a.test/", 301, "https://a.test/")
		v.expectRedirect("http://a.test/index.php", 301, "/")
		v.expectRedirect("http://a.test/old?a=b", 302, "/new?a=b")
		v.expectRedirect("http://a.test/caf%c3%A9?a=b", 308, "https://xn--bcher-kva.example/%C3%A9?x=1#top")
		v.expectRedirect("http://a.test/blog", 301, "/news")
		v.expectRedirect("http://a.test/blog/a%0d%0aX:%3F?b", 301, "/news/a%0d%0aX:%3F?b")
		v.expectRedirect("http://a.test/shop//other.example/", 301, "/other.example/")

		a.Must(t, create, site(args{"deny": []string{"127.0.0.0/8"}}))
		v.expect("http://a.test/", 403, "")
	})
}

func TestBasicAuthKeepsOnlyHashesAndConverges(t *testing.T) {
	eachKind(t, func(t *testing.T, s *webserver.Server, a *webserver.Agent, site func(args) args) {
		const first, second = `pässword: "$1" \`, "another password"
		v := newVisitor(t, s, nil)
		users := func(list ...args) args { return site(args{"basic_auth": list}) }
		a.Must(t, create, users(args{"user": "ann", "password": first}))
		for _, path := range []string{"/", "/route", "/index.php/x", "/.well-known/other", "/server-status", "/.well-known/acme-challenge/../../"} {
			v.expect("http://a.test"+path, 401, "")
		}
		v.expect("http://a.test/", 401, "", signIn("ann", second)...)
		v.expect("http://a.test/route", 200, "script=", signIn("ann", first)...)
		for _, path := range []string{"/.env", "/a.phtml"} {
			if got := v.send(http.MethodGet, "http://a.test"+path, nil, signIn("ann", first)...); strings.Contains(got.text, "secret") {
				t.Errorf("a user who has signed in got %s", path)
			}
		}
		if a.Must(t, create, users(args{"user": "ann", "password": first})).Changed || a.Must(t, create, users(args{"user": "ann"})).Changed {
			t.Error("a repeat changed something")
		}
		a.Refused(t, fault.InvalidArgs, "basic_auth[0].password: is required", create, users(args{"user": "bob"}))
		a.Refused(t, fault.InvalidArgs, "in place of a password", create, users(args{"user": "ann", "password": "[secret]"}))
		changed := users(args{"user": "ann", "password": second})
		changed["dry_run"] = true
		shown := string(a.Must(t, create, changed).Data)
		delete(changed, "dry_run")
		shown += string(a.Must(t, create, changed).Data)
		if strings.Contains(shown, second) || strings.Contains(shown, "$2a$") {
			t.Errorf("a result shows a password or its hash: %s", shown)
		}
		v.expect("http://a.test/", 401, "", signIn("ann", first)...)
		v.expect("http://a.test/", 200, "script=", signIn("ann", second)...)

		files, _ := filepath.Glob(filepath.Join(s.Dir, "etc", "yakgate-passwords", "*"))
		if len(files) != 1 {
			t.Fatalf("the password files are %v", files)
		}
		for path, text := range s.Files(t) {
			info, err := os.Stat(filepath.Join(s.Dir, path))
			must(t, err)
			if strings.Contains(text, second) || (strings.Contains(text, files[0]) && info.Mode().Perm() != 0o600) {
				t.Errorf("%s holds the password, or shows other users where its hash is", path)
			}
		}
		a.Must(t, create, site(args{}))
		v.expect("http://a.test/", 200, "script=")
		if _, err := os.Stat(files[0]); err == nil {
			t.Error("the password file outlived basic_auth")
		}
	})
}

func TestNoSettingKeepsASiteFromGettingItsCertificate(t *testing.T) {
	eachKind(t, func(t *testing.T, s *webserver.Server, _ *webserver.Agent, site func(args) args) {
		ca := s.StartCA(t, time.Hour)
		a, v := s.Agent(ca.SSL), newVisitor(t, s, ca.Roots)
		a.Must(t, remove, args{"domain": "a.test"})
		secure := site(args{"https_redirect": true, "hsts": args{"include_subdomains": true}})
		a.Must(t, create, secure)
		if got := v.expect("http://a.test/", 200, "script="); got.Header.Get("Strict-Transport-Security") != "" {
			t.Error("HSTS was sent before there was a certificate")
		}
		closed := site(args{
			"https_redirect": true, "suspended": true, "deny": []string{"/", "127.0.0.1"}, "basic_auth": []args{{"user": "a", "password": "password"}},
			"redirects": []args{{"from": "/", "prefix": true, "to": "https://elsewhere.test"}},
		})
		a.Must(t, create, closed)
		v.expect("http://a.test/style.css", 503, "suspended")
		// One name is redirected to HTTPS while the CA checks it, and the other has no certificate yet.
		a.Must(t, applyCertificate, webserver.NewKeyPair(t, "a.test").Apply("a.test"))
		name := a.Must(t, "SSL_ISSUE", args{"domains": []string{"a.test", "www.a.test"}}).Artifacts[0].Ref
		a.Must(t, create, secure)
		v.expect("http://www.a.test/", 200, "script=") // A redirect would lead to a certificate error.
		a.Must(t, create, closed)
		a.Must(t, applyCertificate, args{"domain": "a.test", "artifact": name})
		v.expect("https://a.test/", 503, "suspended")
		a.Must(t, create, secure)
		v.expectRedirect("http://www.a.test/a%20b%0a?c=%26", 301, fmt.Sprintf("https://www.a.test:%d/a%%20b%%0a?c=%%26", s.Sites.HTTPSPort))
		got := v.expect("https://a.test/", 200, "script=")
		if hsts := got.Header.Values("Strict-Transport-Security"); got.ProtoMajor != 2 || !slices.Equal(hsts, []string{"max-age=31536000; includeSubDomains"}) {
			t.Errorf("got %s with HSTS %q", got.Proto, hsts)
		}
		if v.expect("http://a.test/", 301, "").Header.Get("Strict-Transport-Security") != "" {
			t.Error("HSTS was sent over HTTP")
		}
	})
}

func TestAProxySiteCarriesLargeHeadersEventsAndIdleWebSockets(t *testing.T) {
	each(t, func(t *testing.T, s *webserver.Server, a *webserver.Agent) {
		app := http.NewServeMux()
		app.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("X-Big", strings.Repeat("x", 40_000))
			fmt.Fprint(w, r.RequestURI)
		})
		app.HandleFunc("/silent", func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() })
		app.HandleFunc("/events", func(w http.ResponseWriter, r *http.Request) {
			fmt.Fprint(w, "data: first\n\n")
			_ = http.NewResponseController(w).Flush()
			<-r.Context().Done()
		})
		app.HandleFunc("/socket", func(w http.ResponseWriter, r *http.Request) {
			if conn, err := websocket.Accept(w, r, nil); err == nil {
				defer func() { _ = conn.CloseNow() }()
				kind, message, _ := conn.Read(r.Context())
				_ = conn.Write(r.Context(), kind, append(message, r.URL.RawQuery...))
			}
		})
		upstream := httptest.NewServer(app)
		defer upstream.Close()
		defer upstream.CloseClientConnections()
		v := newVisitor(t, s, nil)
		ctx, cancel := context.WithTimeout(t.Context(), testbed.Timeout)
		defer cancel()

		a.Must(t, create, args{"domain": "a.test", "proxy_to": upstream.URL})
		v.expect("http://a.test/@scope%2Fname?a=%20", 200, "/@scope%2Fname?a=%20")
		v.expectFirstLine("http://a.test/events", "data: first\n")

		a.Must(t, create, args{"domain": "a.test", "proxy_to": upstream.URL, "timeout_sec": 1, "max_body": "1k"})
		v.check(v.send(http.MethodPost, "http://a.test/", strings.NewReader(strings.Repeat("x", 1025))), 413, "")
		conn, _, err := websocket.Dial(ctx, "ws://a.test/socket?room=1", &websocket.DialOptions{HTTPClient: &http.Client{Transport: v.transport}}) //nolint:bodyclose // The connection owns the body.
		must(t, err)
		defer func() { _ = conn.CloseNow() }()
		for range 2 { // The WebSocket is silent for two timeouts.
			v.expect("http://a.test/silent", map[string]int{service.Nginx: 504, service.Apache: 502}[s.Name], "")
		}
		must(t, conn.Write(ctx, websocket.MessageText, []byte("hello ")))
		if _, message, err := conn.Read(ctx); string(message) != "hello room=1" {
			t.Errorf("the WebSocket gave %q, %v", message, err)
		}
	})
}

func TestTheSettingsThatAreReadBackAreArgsThatChangeNothing(t *testing.T) {
	t.Parallel()
	s := webserver.Start(t, service.Nginx)
	a := withPHP(t, s)
	var want args
	must(t, json.Unmarshal([]byte(`{"domain": "a.test", "aliases": ["b.test"], "root": "web/public", "php_fpm": true,
		"https_redirect": true, "hsts": {"max_age_sec": 0}, "max_body": 4096, "timeout_sec": 7, "headers": {"X-A": "<b>"},
		"redirects": [{"from": "/a", "to": "/b", "status": 302, "prefix": true, "host": "b.test"}],
		"basic_auth": [{"user": "ann", "password": "a password"}], "deny": ["/c", "192.0.2.1"], "suspended": true}`), &want))
	got := dataOf(t, a.Must(t, create, want)).Settings
	want["basic_auth"] = []any{map[string]any{"user": "ann"}}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("read back\n%v, want\n%v", got, want)
	}
	for _, site := range []args{want, {"domain": "c.test", "root": s.Sites.SitesDir + "/customer/c"}, {"domain": "d.test", "root": "."}, {"domain": "e.test", "proxy_to": s.HTTPAddr(), "hsts": true}} {
		if a.Must(t, create, dataOf(t, a.Must(t, create, site)).Settings).Changed {
			t.Errorf("the settings of %s changed it", site["domain"])
		}
	}
	job := new(commandtest.Job)
	_, err := a.Run(t.Context(), job, "QUERY", args{"sql": `SELECT *, (args ->> '$.redirects[0].host') || '!' FROM site_settings WHERE suspended AND max_body = 4096`})
	must(t, err)
	table, _ := job.Output()
	if !strings.Contains(table, "b.test!") || strings.Contains(table, "$2a$") || strings.Contains(table, "c.test") {
		t.Errorf("the table has %s", table)
	}
}

func TestTheSummaryOfAnUpdateNamesWhatChanged(t *testing.T) {
	t.Parallel()
	a := withPHP(t, webserver.Start(t, service.Nginx))
	a.Must(t, create, args{"domain": "a.test", "aliases": []string{"b.test"}, "php_fpm": true, "max_body": "1m"})
	says := func(site args, want string) {
		t.Helper()
		site["domain"] = "a.test"
		if got := a.Must(t, create, site).Summary; got != "updated the static site a.test on nginx: "+want {
			t.Errorf("the summary is %q, want it to end with %q", got, want)
		}
	}
	says(args{"suspended": true}, "set suspended; changed max_body; removed aliases, php_fpm")
	says(args{"basic_auth": []args{{"user": "ann", "password": "the first"}}}, "set basic_auth; removed suspended")
	says(args{"basic_auth": []args{{"user": "ann", "password": "the second"}}}, "changed basic_auth")
}

func TestASiteWithABrokenIncludeFileCanBeDeleted(t *testing.T) {
	each(t, func(t *testing.T, _ *webserver.Server, a *webserver.Agent) {
		a.Must(t, create, args{"domain": "b.test"})
		webserver.WriteFile(t, dataOf(t, a.Must(t, create, args{"domain": "a.test"})).IncludeFile, "nonsense here;\n")
		a.Refused(t, fault.WrongState, "already broken", remove, args{"domain": "b.test", "dry_run": true})
		a.Must(t, remove, args{"domain": "a.test", "dry_run": true})
		a.Must(t, remove, args{"domain": "a.test"})
		a.Must(t, remove, args{"domain": "b.test"})
	})
}

// ownHeader is a directive of the operator's that adds the header X-Own.
func ownHeader(s *webserver.Server, value string) string {
	if s.Name == service.Nginx {
		return "add_header X-Own " + value + ";\r\n"
	}
	return "Header set X-Own " + value + "\r\n"
}

func TestTheIncludeFileIsTestedLoadedAndKept(t *testing.T) {
	each(t, func(t *testing.T, s *webserver.Server, a *webserver.Agent) {
		keyPair, roots := webserver.NewKeyPair(t, "a.test"), x509.NewCertPool()
		roots.AppendCertsFromPEM([]byte(keyPair.Certificate))
		v := newVisitor(t, s, roots)
		site := args{"domain": "a.test", "headers": args{"X-A": "a"}}
		include := dataOf(t, a.Must(t, create, site)).IncludeFile
		sends := func(url, want string) {
			t.Helper()
			if got := v.expect(url, 200, "").Header.Get("X-Own"); got != want {
				t.Errorf("%s has X-Own %q, want %q", url, got, want)
			}
		}
		webserver.WriteFile(t, include, ownHeader(s, "one"))
		if !a.Must(t, create, site).Changed || a.Must(t, create, site).Changed {
			t.Error("only the first repeat after an edit should change something")
		}
		sends("http://a.test/", "one")

		webserver.WriteFile(t, include, "nonsense here;\n")
		if e := a.Refused(t, fault.WrongState, "nonsense", create, site); !strings.Contains(e.Message, include) {
			t.Errorf("%v does not name the file", e)
		}
		webserver.WriteFile(t, include, "\ufeff"+ownHeader(s, "two"))
		a.Refused(t, fault.WrongState, "byte order mark", create, site)
		sends("http://a.test/", "one")
		webserver.WriteFile(t, include, strings.ReplaceAll("# Ours\r"+ownHeader(s, "two"), "\n", ""))
		if summary := a.Must(t, create, site).Summary; !strings.Contains(summary, "LF or CRLF") {
			t.Errorf("directives that were read as a comment gave %q", summary)
		}

		webserver.WriteFile(t, include, strings.TrimSpace(ownHeader(s, "two")))
		a.Must(t, applyCertificate, keyPair.Apply("a.test"))
		sends("https://a.test/", "two")
		a.Must(t, remove, args{"domain": "a.test"})
		a.Must(t, create, site)
		sends("http://a.test/", "two")

		must(t, os.Remove(include))
		a.Must(t, create, args{"domain": "b.test"})
		sends("http://a.test/", "")
		a.Must(t, create, site)
		_, err := os.Stat(include)
		must(t, err)
		webserver.WriteFile(t, include, ownHeader(s, "three"))
		a.Must(t, remove, args{"domain": "a.test", "purge": true})
		if _, err := os.Stat(include); err == nil {
			t.Error("a purge kept the include file")
		}
	})
}
