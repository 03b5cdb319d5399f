package commandspec

import (
	"encoding/json"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/internal/base/fault"
)

func TestAPastedDomainReadsLikeTheCleanOne(t *testing.T) {
	for pasted, want := range map[string]string{
		"Example.COM.":          "example.com",
		"\ufeff example.com":    "example.com",
		"Bücher.example":        "xn--bcher-kva.example",
		"XN--BCHER-KVA.example": "xn--bcher-kva.example",
		"*.Bücher.example.":     "*.xn--bcher-kva.example",
		"straße.example":        "xn--strae-oqa.example",
		"例え。example。":           "xn--r8jz45g.example",
		"intranet":              "intranet",
	} {
		if got, err := Domain(pasted); got != want || err != nil {
			t.Errorf("Domain(%q) = %q, %v; want %q", pasted, got, err, want)
		}
	}
}

func TestHostingArgsThatCouldBecomeADirectiveAreRefusedByField(t *testing.T) {
	refused := func(commandType, field string, args map[string]any) {
		t.Helper()
		data, _ := json.Marshal(args)
		if err := checkBuiltin(commandType, data); !fault.Is(err, fault.InvalidArgs) || fault.From(err).Details["field"] != field {
			t.Errorf("%s %s: got %v, want a refusal of %s", commandType, data, err, field)
		}
	}
	const ok = "example.com"
	for _, bad := range []string{"a;b", "a\nb", "ab\n", `a"b`, "a'b", "a$b", "a..b", "../b", "-ab", "a{b", `a\b`, "a\x00b", "a*b", "a%0ab", "a#b"} {
		refused("SITE_CREATE", "domain", map[string]any{"domain": bad})
		refused("SITE_CREATE", "aliases", map[string]any{"domain": ok, "aliases": []string{bad}})
		refused("SITE_CREATE", "root", map[string]any{"domain": ok, "root": bad})
		refused("SITE_CREATE", "proxy_to", map[string]any{"domain": ok, "proxy_to": "http://" + bad})
		refused("SITE_DELETE", "domain", map[string]any{"domain": bad})
		refused("SSL_ISSUE", "domains", map[string]any{"domains": []string{ok, bad}})
		refused("SSL_ISSUE", "renew", map[string]any{"domains": []string{ok}, "renew": bad})
		refused("SSL_APPLY", "domain", map[string]any{"domain": bad, "artifact": "a"})
		refused("SSL_APPLY", "artifact", map[string]any{"domain": ok, "artifact": bad})
	}
	for _, bad := range []string{"", ".", "*", "*.com", "a.*.com", "192.0.2.1", "https://example.com", "a_b.com", strings.Repeat("a", 64) + ".com", strings.Repeat("a.", 127) + "com"} {
		refused("SITE_CREATE", "domain", map[string]any{"domain": bad})
	}
	for _, bad := range []string{"ftp://a", "https://192.0.2.1", "http://a/b", "http://u:p@a", "http://a:0", "http://a:70000", "unix:/run/a.sock", "http://169.254.7.7", "http://[::ffff:169.254.7.7]", "http://2130706433", "http://*.a.com"} {
		refused("SITE_CREATE", "proxy_to", map[string]any{"domain": ok, "proxy_to": bad})
	}
	refused("SITE_CREATE", "proxy_to", map[string]any{"domain": ok, "proxy_to": "http://a", "root": "a"})
	refused("SITE_CREATE", "php_fpm", map[string]any{"domain": ok, "php_fpm": "a;b"})
	refused("SSL_ISSUE", "email", map[string]any{"domains": []string{ok}, "email": "a@b.com, c@d.com"})
	refused("SSL_ISSUE", "directory_url", map[string]any{"domains": []string{ok}, "directory_url": "http://ca.example"})
	refused("SSL_ISSUE", "challenge", map[string]any{"domains": []string{"*." + ok}, "challenge": "http-01"})
	refused("SSL_ISSUE", "renew", map[string]any{"domains": []string{ok}, "renew": "a", "email": "a@b.com"})
	refused("SSL_APPLY", "certificate", map[string]any{"domain": ok})
	refused("SSL_APPLY", "certificate", map[string]any{"domain": ok, "certificate": "-----BEGIN PRIVATE KEY-----", "private_key": "k"})
	refused("SSL_APPLY", "private_key", map[string]any{"domain": ok, "certificate": "c"})
	refused("SSL_APPLY", "artifact", map[string]any{"domain": ok, "certificate": "c", "artifact": "a"})
}

func TestSiteArgsComeOutInOneForm(t *testing.T) {
	a, err := ParseSiteCreate([]byte(`{"domain":"A.com","aliases":["c.com","a.com.","B.com","c.com"],"root":"./web//my site/","php_fpm":true}`))
	if err != nil || !slices.Equal(a.Aliases, []string{"b.com", "c.com"}) || a.Root != "web/my site" || a.PHPFPM != DefaultPHPPool {
		t.Errorf("got %+v, %v", a, err)
	}
	for target, want := range map[string]string{"127.0.0.1:3000": "http://127.0.0.1:3000", "HTTPS://App.example/": "https://app.example:443", "http://[::1]:80": "http://[::1]:80"} {
		if got, err := cleanProxyTarget(target); got != want {
			t.Errorf("%s: got %q, %v; want %q", target, got, err, want)
		}
	}
}

func FuzzSiteValuesStayPlainText(f *testing.F) {
	for _, seed := range []string{"Example.COM.", "*.bücher.example", "http://[::1]:80/", "a/b c", "a\";"} {
		f.Add(seed)
	}
	special := regexp.MustCompile("[\x00-\x1f;\"'$\\\\{}#<>%]|\\.\\.|^-")
	f.Fuzz(func(t *testing.T, value string) {
		for _, clean := range []func(string) (string, error){Domain, cleanSiteRoot, cleanProxyTarget} {
			got, err := clean(value)
			if err != nil {
				continue
			}
			if again, err := clean(got); special.MatchString(got) || again != got {
				t.Fatalf("%q became %q, and then %q, %v", value, got, again, err)
			}
		}
	})
}
